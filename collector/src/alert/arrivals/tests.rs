use super::*;
use crate::alert::clocks::tests::server;
use crate::time::{DAY_S, date_time};

const AMS: u16 = 1;
const GRU: u16 = 2;

/// A location that has been pulled, with each server's name and skew.
fn pulled(id: u16, servers: &[(&str, i64)]) -> LocationStatus {
    let servers = servers.iter().map(|&(name, skew_s)| (name.to_owned(), server(skew_s))).collect();
    LocationStatus { id, servers, last_success: Some(date_time(0)), ..LocationStatus::default() }
}

fn failing(since: i64) -> LocationStatus {
    let (error, failing_since) = (Some("refused".into()), Some(date_time(since)));
    LocationStatus { error, failing_since, ..pulled(GRU, &[("ns1", 0)]) }
}

/// `ams`, with one server that is on time, and another location.
fn beside_ams(other: LocationStatus) -> Sources {
    let locations = vec![pulled(AMS, &[("ns1", 0)]), other];
    Sources { clock: FleetClock::of(&locations), locations, pulling: true, patience_s: 30 }
}

/// Arrivals at which `ams` has delivered all up to `end`, just then.
fn ams_until(end: i64) -> Arrivals {
    let mut arrivals = Arrivals::default();
    arrivals.note(AMS, "ns1", end - 60..end, None, end);
    arrivals
}

/// The first second from `from` at which the minute is released.
fn released_at(arrivals: &mut Arrivals, minute: i64, sources: &Sources, from: i64) -> i64 {
    (from..from + HOUR_S).find(|&now| arrivals.release(minute, sources, now)).unwrap()
}

#[test]
fn a_minute_waits_for_its_end_and_for_the_last_short_window_of_every_server() {
    let (mut arrivals, sources) = (ams_until(60), beside_ams(pulled(GRU, &[("ns1", 0)])));
    assert!(!arrivals.release(0, &sources, 59));
    arrivals.note(GRU, "ns1", 40..50, None, 61);
    assert!(!arrivals.release(0, &sources, 65));
    arrivals.note(GRU, "ns1", 50..60, None, 66);
    assert!(arrivals.release(0, &sources, 66));
}

#[test]
fn a_slow_location_holds_up_one_minute_and_is_waited_for_again_once_it_has_caught_up() {
    let (mut arrivals, sources) = (ams_until(600), beside_ams(pulled(GRU, &[("ns1", 0)])));
    assert_eq!(released_at(&mut arrivals, 0, &sources, 600), 630);
    assert!(arrivals.release(60, &sources, 630));
    arrivals.note(GRU, "ns1", 0..60, Some(120), 631);
    assert!(arrivals.release(120, &sources, 631));
    arrivals.note(GRU, "ns1", 120..180, Some(180), 632);
    assert!(!arrivals.release(180, &sources, 632));
}

#[test]
fn the_present_waits_for_a_slow_clock_but_not_for_one_far_off_or_a_location_that_is_down() {
    let skewed = |skew_s| pulled(GRU, &[("ns1", skew_s)]);
    let others =
        [skewed(0), skewed(-20), skewed(-60), skewed(-61), skewed(2 * DAY_S), failing(0), failing(55)];
    let released = others.map(|other| released_at(&mut ams_until(60), 0, &beside_ams(other), 60));
    assert_eq!(released, [90, 110, 150, 60, 60, 60, 85]);
}

#[test]
fn the_present_does_not_wait_for_a_new_location_that_is_handing_over_its_past() {
    let mut arrivals = ams_until(3_600);
    arrivals.note(GRU, "ns1", 0..60, Some(3_540), 3_600);
    let sources = beside_ams(LocationStatus { catching_up: true, ..pulled(GRU, &[("ns1", 0)]) });
    assert!(arrivals.release(3_540, &sources, 3_600));
}

#[test]
fn a_backlog_waits_for_a_stack_whose_first_pages_are_empty_or_lack_a_server() {
    let (mut arrivals, sources) = (ams_until(3_600), beside_ams(pulled(GRU, &[("ns1", 0), ("ns2", 0)])));
    assert!((3_600..3_608).all(|now| !arrivals.release(0, &sources, now)));
    arrivals.note(GRU, "ns1", 3_540..3_600, None, 3_608);
    assert!((3_608..3_616).all(|now| !arrivals.release(0, &sources, now)));
    arrivals.note(GRU, "ns2", 3_540..3_600, None, 3_616);
    assert!(arrivals.release(0, &sources, 3_616));
}

#[test]
fn a_backlog_waits_for_a_slow_first_pull_and_slow_pages_but_not_for_ever() {
    let starting = LocationStatus { id: GRU, ..LocationStatus::default() };
    let catching_up = LocationStatus { catching_up: true, ..pulled(GRU, &[("ns1", 0)]) };
    for other in [starting, catching_up] {
        assert_eq!(released_at(&mut ams_until(3_600), 0, &beside_ams(other), 3_600), 3_600 + 330);
    }
}

#[test]
fn a_backlog_waits_as_long_as_a_server_gains_on_the_clock() {
    let sources = beside_ams(LocationStatus { catching_up: true, ..pulled(GRU, &[("ns1", 0)]) });
    let minutes_waited_for = |page_s: i64| {
        let mut arrivals = ams_until(3_600);
        let waits = |&minute: &i64| {
            let (start, asked) = (60 * minute, 3_600 + page_s * minute);
            let waited = (asked..asked + page_s).all(|now| !arrivals.release(start, &sources, now));
            arrivals.note(GRU, "ns1", start + 60..start + 61, Some(start), asked + page_s);
            waited
        };
        (0..40).take_while(waits).count()
    };
    assert_eq!([40, 70].map(minutes_waited_for), [40, 4]);
}

#[test]
fn after_an_outage_a_location_that_was_given_up_is_waited_for_through_its_pause() {
    let (mut arrivals, sources) = (ams_until(60), beside_ams(failing(10)));
    assert!(arrivals.release(0, &sources, 60));
    arrivals.note(AMS, "ns1", 240..300, Some(60), 300);
    assert_eq!(released_at(&mut arrivals, 60, &sources, 300), 360);
    assert!(arrivals.release(120, &sources, 360));
}

#[test]
fn judging_returns_from_the_future_only_for_windows_of_the_present() {
    let (sources, now) = (beside_ams(pulled(GRU, &[("ns1", -2 * HOUR_S)])), 10 * DAY_S);
    let (mut arrivals, until) = (Arrivals::default(), now + 3 * HOUR_S);
    arrivals.note(AMS, "ns1", until - 60..until, Some(until), now - 600);
    arrivals.note(GRU, "ns1", now - 600..now - 540, Some(until), now);
    assert_eq!(arrivals.minute_to_return_to(until, &sources, now), None);
    for start in [now - 120, now - 60] {
        arrivals.note(AMS, "ns1", start..start + 60, Some(until), now);
    }
    assert_eq!(arrivals.minute_to_return_to(until, &sources, now), Some(now - 120));
    assert_eq!(arrivals.minute_to_return_to(now, &sources, now), None);
}

#[test]
fn a_server_whose_windows_keep_coming_late_is_unjudged_until_one_is_in_time() {
    let mut arrivals = Arrivals::default();
    let states = [(0, 60), (60, 120), (120, 180), (180, 180)].map(|(start, until)| {
        arrivals.note(GRU, "ns1", start..start + 60, Some(until), start + 100);
        arrivals.judging(GRU, "ns1", &server(0), FleetClock::default(), start + 100)
    });
    assert!(matches!(states, [Judging::Unsure, Judging::Unsure, Judging::Not(_), Judging::InTime]));
}
