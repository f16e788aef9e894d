//! The rules on traffic, against small fleets without noise.

use std::collections::BTreeMap;

use catchment_collector::alert::rules::{Links, LocationMinute, Minute, Rules, ServerMinute};
use catchment_collector::alert::{Alert, AlertSettings, Kind, Resolution};
use catchment_collector::pull::LocationStatus;
use catchment_protocol::window::Counts;

use crate::harness::MIDNIGHT;

/// Locations, each with its ASNs' queries.
type Traffic<'a> = &'a [(&'a str, &'a [(u32, u64)])];

const USUAL: Traffic<'_> =
    &[("ams", &[(1, 1_000)]), ("gru", &[(2, 3_000), (3, 3_000)]), ("nrt", &[(4, 1_000)])];
const WITHDRAWN: Traffic<'_> =
    &[("ams", &[(1, 1_000), (2, 3_000)]), ("gru", &[]), ("nrt", &[(3, 3_000), (4, 1_000)])];

#[derive(Default)]
struct Run {
    rules: Rules,
    settings: AlertSettings,
    minutes: i64,
    alerts: BTreeMap<i64, Alert>,
}

fn location(networks: &[(u32, u64)]) -> LocationMinute {
    let queries = networks.iter().map(|(_, queries)| *queries as f64).sum();
    let server =
        ServerMinute { observed_ms: 60_000.0, queries, sources: queries / 4.0, ..ServerMinute::default() };
    LocationMinute {
        servers: [("ns1".into(), server)].into(),
        networks: networks
            .iter()
            .map(|&(asn, queries)| (asn, Counts { queries, ..Counts::default() }))
            .collect(),
        ..LocationMinute::default()
    }
}

impl Run {
    fn play_with(
        &mut self,
        minutes: i64,
        traffic: Traffic<'_>,
        adjust: impl Fn(&mut LocationMinute),
    ) -> &mut Self {
        let mut locations = BTreeMap::from_iter(
            traffic.iter().map(|(name, networks)| (name.to_string(), location(networks))),
        );
        locations.values_mut().for_each(adjust);
        let mut minute = Minute { start: 0, locations };
        for _ in 0..minutes {
            minute.start = MIDNIGHT + 60 * self.minutes;
            self.minutes += 1;
            self.alerts.extend(
                self.rules.judge_minute(&minute, &self.settings).into_iter().map(|alert| (alert.id, alert)),
            );
        }
        self
    }

    fn play(&mut self, minutes: i64, traffic: Traffic<'_>) -> &mut Self {
        self.play_with(minutes, traffic, |_| {})
    }

    fn told(&self) -> Vec<(Kind, &str, Option<Resolution>)> {
        self.alerts
            .values()
            .map(|alert| (alert.kind, alert.location.as_deref().unwrap(), alert.resolution))
            .collect()
    }
}

fn steady_sources(location: &mut LocationMinute) {
    location.servers.values_mut().for_each(|server| server.sources = 100.0);
}

#[test]
fn a_withdrawal_is_one_shift_and_no_surge_flood_or_drop() {
    let mut run = Run::default();
    run.play(10, USUAL).play(20, WITHDRAWN).play(5, USUAL);
    assert_eq!(run.told(), [(Kind::CatchmentShift, "gru", Some(Resolution::Recovered))]);
    let alert = &run.alerts[&1];
    assert_eq!(alert.summary, "gru lost its whole catchment: 6,000 queries a minute moved to ams and nrt.");
    let minutes = [alert.started_at, alert.fired_at, alert.resolved_at.unwrap()]
        .map(|at| (at.timestamp() - MIDNIGHT) / 60);
    assert_eq!(minutes, [10, 12, 35]);
    let moved = alert.findings[0]
        .networks
        .iter()
        .map(|each| (each.asn, each.to_location.as_deref().unwrap(), each.queries));
    assert_eq!(Vec::from_iter(moved), [(2, "ams", 3_000), (3, "nrt", 3_000)]);
}

#[test]
fn a_location_that_is_retired_while_drained_raises_nothing_more() {
    let mut run = Run::default();
    run.play(10, USUAL).play(3, WITHDRAWN);
    let status = |name: &str| LocationStatus { name: name.into(), ..LocationStatus::default() };
    let links = Links { locations: ["ams", "nrt"].map(status).into(), ..Links::default() };
    for _ in 0..10 {
        let ended = run.rules.judge_links(MIDNIGHT + 60 * run.minutes, &links, &run.settings);
        run.alerts.extend(ended.into_iter().map(|alert| (alert.id, alert)));
        run.play(1, &[WITHDRAWN[0], WITHDRAWN[2]]);
    }
    let of_gru = Vec::from_iter(run.told().into_iter().filter(|&(_, location, _)| location == "gru"));
    assert_eq!(of_gru, [(Kind::CatchmentShift, "gru", Some(Resolution::NoData))]);
}

#[test]
fn two_minutes_of_baseline_are_enough_for_a_withdrawal_even_without_an_asn_database() {
    let mut run = Run::default();
    run.play(3, &[("ams", &[]), ("gru", &[])]).play(2, &[("ams", &[(0, 600)]), ("gru", &[(0, 300)])]);
    run.play(2, &[("ams", &[(0, 900)]), ("gru", &[])]);
    assert_eq!(run.told(), [(Kind::CatchmentShift, "gru", None)]);
}

#[test]
fn a_lasting_withdrawal_becomes_normal_and_the_return_is_one_more_shift() {
    let mut run = Run::default();
    run.play(10, USUAL).play(120, WITHDRAWN).play(10, USUAL);
    assert_eq!(
        run.told(),
        [(Kind::CatchmentShift, "gru", Some(Resolution::NewNormal)), (Kind::CatchmentShift, "gru", None)]
    );
    assert!(run.alerts[&2].summary.starts_with("gru drew 6,000 queries a minute from ams and nrt"));
}

#[test]
fn missing_and_partly_watched_minutes_are_neither_a_drop_nor_a_shift() {
    let mut run = Run::default();
    run.play(10, USUAL).play(20, &[USUAL[0], USUAL[2]]).play(5, USUAL);
    run.play_with(5, &[("gru", &[(2, 1_000), (3, 1_000)])], |gru| {
        gru.servers.get_mut("ns1").unwrap().observed_ms = 20_000.0
    });
    assert_eq!(run.play(5, USUAL).told(), []);
}

#[test]
fn a_location_that_goes_dark_has_shifted_if_its_networks_turn_up_elsewhere() {
    let mut run = Run::default();
    run.play(10, USUAL).play(5, &[WITHDRAWN[0], WITHDRAWN[2]]);
    assert_eq!(run.told(), [(Kind::CatchmentShift, "gru", None)]);
}

#[test]
fn a_surge_of_a_split_network_at_one_location_is_no_shift() {
    let mut run = Run::default();
    run.play_with(10, &[("ams", &[(1, 1_000)]), ("gru", &[(1, 1_000)])], steady_sources);
    run.play_with(5, &[("ams", &[(1, 9_000)]), ("gru", &[(1, 1_000)])], steady_sources);
    assert_eq!(run.told(), [(Kind::TrafficSurge, "ams", None)]);
}

#[test]
fn a_flood_at_every_location_is_one_alert_that_lists_them_and_its_symptoms() {
    let mut run = Run::default();
    run.play(10, USUAL).play(5, &[("ams", &[(0, 90_000)]), ("gru", &[(0, 80_000)]), ("nrt", &[(0, 70_000)])]);
    assert_eq!(run.told(), [(Kind::SourceFlood, "ams", None)]);
    assert!(run.alerts[&1].summary.ends_with("Also at gru and nrt."));
    assert_eq!(run.alerts[&1].findings[0].symptoms, [Kind::TrafficSurge]);
}

#[test]
fn what_happens_at_the_same_time_every_day_is_usual_and_its_absence_is_not() {
    let (low, high): (Traffic<'_>, Traffic<'_>) = (&[("ams", &[(1, 1_000)])], &[("ams", &[(1, 5_000)])]);
    let mut run = Run::default();
    for _ in 0..7 {
        run.play(600, low).play(240, high).play(600, low);
    }
    let after_the_first_day =
        run.alerts.values().filter(|alert| alert.started_at.timestamp() >= MIDNIGHT + 86_400);
    assert_eq!(after_the_first_day.count(), 0);
    run.alerts.clear();
    assert_eq!(run.play(660, low).told(), [(Kind::TrafficDrop, "ams", None)]);
}

#[test]
fn thresholds_and_switches_take_effect() {
    let kinds = |adjust: fn(&mut AlertSettings)| {
        let mut run = Run::default();
        adjust(&mut run.settings);
        run.play(10, &[("ams", &[(1, 1_000)])]).play(3, &[("ams", &[(1, 2_000)])]);
        Vec::from_iter(run.alerts.values().map(|alert| alert.kind))
    };
    assert_eq!(kinds(|_| {}), []);
    assert_eq!(kinds(|settings| settings.surge_factor = 1.5), [Kind::TrafficSurge]);
    assert_eq!(kinds(|settings| (settings.surge_factor, settings.confirm_minutes) = (1.5, 4)), []);
    assert_eq!(
        kinds(|settings| (settings.surge_factor, settings.disabled) = (1.5, vec![Kind::TrafficSurge])),
        []
    );
}

#[test]
fn the_state_stays_small_however_many_networks_and_names_come_and_go() {
    let mut run = Run::default();
    for round in 0..8 {
        let networks = Vec::from_iter((0..3_000).map(|position| (round * 3_000 + position, 10)));
        run.play_with(1, &[("ams", &networks)], |ams| {
            ams.names.extend((0..1_000).map(|position| (format!("{round}-{position}.example."), 30)));
        });
    }
    let saved = serde_json::to_string(&run.rules).unwrap();
    assert!(saved.len() < 100_000, "{} bytes", saved.len());
    assert_eq!(serde_json::from_str::<Rules>(&saved).unwrap(), run.rules);
}

#[test]
fn shifted_traffic_that_lands_on_one_server_of_a_stack_is_no_imbalance() {
    let first_takes_the_excess = |location: &mut LocationMinute| {
        let all = location.servers["ns1"].clone();
        let other = ServerMinute { queries: all.queries.min(1_000.0) / 2.0, sources: 0.0, ..all.clone() };
        let first = ServerMinute { queries: all.queries - other.queries, ..all };
        if location.networks.contains_key(&1) {
            location.servers = [("ns1".into(), first), ("ns2".into(), other)].into();
        }
    };
    let mut run = Run::default();
    run.play_with(10, USUAL, first_takes_the_excess).play_with(5, WITHDRAWN, first_takes_the_excess);
    assert_eq!(run.told(), [(Kind::CatchmentShift, "gru", None)]);
}
