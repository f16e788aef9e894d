//! The rules against the simulated fleet: planted incidents, and quiet days.

use std::collections::BTreeMap;

use catchment_collector::alert::rules::Rules;
use catchment_collector::alert::{Alert, AlertSettings, Kind, Resolution};
use rand::Rng;

use super::world::{Incident, SERVERS, Trouble, VICTIM, World, location_name};

const TROUBLES: [(Trouble, Kind); 10] = [
    (Trouble::Withdrawal, Kind::CatchmentShift),
    (Trouble::NetworkMoves, Kind::CatchmentShift),
    (Trouble::Surge, Kind::TrafficSurge),
    (Trouble::Drop, Kind::TrafficDrop),
    (Trouble::Flood, Kind::SourceFlood),
    (Trouble::RandomNames, Kind::NxdomainRise),
    (Trouble::Servfail, Kind::ServfailRise),
    (Trouble::SlowPath, Kind::RttRegression),
    (Trouble::ServerOut, Kind::ServerImbalance),
    (Trouble::CaptureDrops, Kind::CaptureDrops),
];
const INCIDENT_MINUTES: usize = 15;
const AFTER_MINUTES: usize = 10;

/// Counts of planted incidents.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Score {
    planted: u32,
    /// Reported within three windows, counting the one in which it began, with the right culprit.
    in_time: u32,
    /// One alert and no other, resolved within ten minutes of the end.
    clean: u32,
}

fn is_right(alert: &Alert, kind: Kind, incident: &Incident, culprit: i64) -> bool {
    let [finding] = &alert.findings[..] else { return false };
    let names_network = finding.networks.iter().take(3).any(|network| network.asn == culprit);
    let names_victim = finding.names.first().is_some_and(|name| name.name == VICTIM);
    let names_culprit = match incident.trouble {
        Trouble::ServerOut | Trouble::CaptureDrops => finding.server.as_deref() == Some("ns0"),
        Trouble::Flood => names_victim,
        Trouble::RandomNames => names_victim && names_network,
        Trouble::Servfail => true,
        _ => names_network,
    };
    alert.kind == kind && alert.location == Some(location_name(incident.location)) && names_culprit
}

/// Plants an incident in a copy of the world, at a random place and second.
fn plant(world: &mut World, rules: &Rules, (trouble, kind): (Trouble, Kind), score: &mut Score) {
    let places = SERVERS.iter().filter(|&&servers| servers > 1 || trouble != Trouble::ServerOut).count();
    let incident =
        Incident { trouble, location: world.random.random_range(..places), size: world.random.random() };
    let first_part: f64 = world.random.random();
    let (mut world, mut rules) = (world.clone(), rules.clone());
    world.outages = false;
    let parts = [first_part].into_iter().chain([1.0; INCIDENT_MINUTES]).map(|part| Some((incident, part)));
    let (mut alerts, mut in_time) = (BTreeMap::new(), false);
    for (window, planted) in parts.chain([None; AFTER_MINUTES]).enumerate() {
        for alert in rules.judge_minute(&world.next_minute(planted), &AlertSettings::default()) {
            in_time |= window < 3 && is_right(&alert, kind, &incident, world.culprit(&incident));
            alerts.insert(alert.id, alert);
        }
    }
    let clean =
        alerts.len() == 1 && alerts.values().all(|alert| alert.resolution == Some(Resolution::Recovered));
    if !in_time || !clean {
        let told = Vec::from_iter(
            alerts.values().map(|alert| (alert.fired_at, alert.resolution, alert.description())),
        );
        println!("{incident:?}, in time: {in_time}: {told:?}");
    }
    score.planted += 1;
    score.in_time += u32::from(in_time);
    score.clean += u32::from(clean);
}

/// Returns the number of alerts in the quiet world. Each trouble is planted at every `interval` minutes.
fn simulate(seed: u64, minutes: u32, interval: u32, scores: &mut BTreeMap<Trouble, Score>) -> usize {
    let (mut world, mut rules, mut alerts) = (World::new(seed), Rules::default(), 0);
    for minute in 1..=minutes {
        for alert in rules.judge_minute(&world.next_minute(None), &AlertSettings::default()) {
            if alert.findings.iter().all(|finding| finding.ended_at.is_none()) {
                println!("seed {seed}, false alert at {}: {}", alert.fired_at, alert.description());
                alerts += 1;
            }
        }
        for each in TROUBLES.into_iter().filter(|_| minute % interval == 0) {
            plant(&mut world, &rules, each, scores.entry(each.0).or_default());
        }
    }
    alerts
}

#[test]
fn each_incident_is_one_alert_within_three_windows_and_quiet_hours_raise_none() {
    let mut scores = BTreeMap::new();
    assert_eq!(simulate(1, 480, 230, &mut scores), 0);
    let perfect = Score { planted: 2, in_time: 2, clean: 2 };
    assert_eq!(scores, BTreeMap::from(TROUBLES.map(|(trouble, _)| (trouble, perfect))));
}

/// The figures in docs/alerts.md. `SEEDS=FIRST..END` chooses the weeks.
#[test]
#[ignore = "simulates many weeks"]
fn whole_weeks() {
    let seeds = std::env::var("SEEDS").unwrap_or("1001..1011".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
    let mut scores = BTreeMap::new();
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let false_alerts = Vec::from_iter(seeds.map(|seed| simulate(seed, 7 * 1440, 997, &mut scores)));
    println!("alerts in each quiet week: {false_alerts:?}");
    scores.iter().for_each(|(trouble, score)| println!("{trouble:?}: {score:?}"));
    assert!(false_alerts.iter().all(|&alerts| alerts <= 1));
    assert!(scores.values().all(|score| 100 * score.in_time >= 98 * score.planted));
}
