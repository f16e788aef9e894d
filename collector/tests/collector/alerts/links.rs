//! The rules that follow the clock.

use catchment_collector::alert::rules::{Links, Outbox, Rules};
use catchment_collector::alert::{AlertSettings, Kind, Resolution};
use catchment_collector::pull::{LocationStatus, ServerStatus};
use catchment_collector::time::date_time;

use crate::harness::MIDNIGHT;

/// Looks at the links every ten seconds for ten minutes, and returns each change with its second.
fn watch(links: impl Fn(i64) -> Links) -> Vec<(i64, Kind, Option<Resolution>)> {
    let mut rules = Rules::default();
    let changes = (0..600).step_by(10).flat_map(|second| {
        let changed = rules.judge_links(MIDNIGHT + second, &links(second), &AlertSettings::default());
        changed.into_iter().map(move |alert| (second, alert.kind, alert.resolution))
    });
    changes.collect()
}

fn location(name: &str, second: i64, newest_window_end: i64) -> LocationStatus {
    let server = ServerStatus {
        newest_window_end: Some(date_time(MIDNIGHT + newest_window_end)),
        ..ServerStatus::default()
    };
    LocationStatus {
        name: name.into(),
        last_success: Some(date_time(MIDNIGHT + second)),
        servers: [("ns1".into(), server)].into(),
        ..LocationStatus::default()
    }
}

fn only(location: LocationStatus) -> Links {
    Links { locations: vec![location], ..Links::default() }
}

#[test]
fn locations_that_fail_together_are_one_alert_and_their_probes_none() {
    let changes = watch(|second| {
        let failing = |name, from| LocationStatus {
            error: (from..300).contains(&second).then(|| "refused".into()),
            ..location(name, second, second)
        };
        Links {
            locations: vec![failing("ams", 20), failing("gru", 40), failing("nrt", 290)],
            ..Links::default()
        }
    });
    assert_eq!(
        changes,
        [(140, Kind::SilentLocation, None), (330, Kind::SilentLocation, Some(Resolution::Recovered))]
    );
}

#[test]
fn a_probe_that_does_not_answer_is_silent_until_it_is_removed() {
    let changes = watch(|second| {
        let mut ams = location("ams", second, second);
        ams.servers.get_mut("ns1").unwrap().error = Some("refused".into());
        ams.servers.retain(|_, _| second < 200);
        only(ams)
    });
    assert_eq!(changes, [(120, Kind::SilentProbe, None), (200, Kind::SilentProbe, Some(Resolution::NoData))]);
}

#[test]
fn a_probe_whose_windows_stop_is_silent_unless_they_were_an_old_capture() {
    assert_eq!(watch(|second| only(location("ams", second, 0))), [(210, Kind::SilentProbe, None)]);
    assert_eq!(watch(|second| only(location("ams", second, -86_400))), []);
}

#[test]
fn an_outbox_that_grows_is_an_alert_and_one_that_drains_is_not() {
    let outbox = |parts: i64| {
        let waiting_since = (parts > 0).then_some(MIDNIGHT);
        Links {
            outbox: Outbox { parts: parts.max(0) as u64, waiting_since, problem: None },
            ..Links::default()
        }
    };
    let changes = watch(|second| outbox(if second < 300 { 1 + second / 60 } else { 0 }));
    assert_eq!(
        changes,
        [(120, Kind::GrowingOutbox, None), (330, Kind::GrowingOutbox, Some(Resolution::Recovered))]
    );
    assert_eq!(watch(|second| outbox(400 - second)), []);
}
