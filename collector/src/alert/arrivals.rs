//! Deciding when a minute is complete enough to judge. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use crate::pull::LocationStatus;
use crate::time::MINUTE_S;

/// A probe has sealed a minute this long after its end, even with a clock that is a little off.
const SEALING_S: i64 = 15;
/// Windows that came this recently may have more behind them, whatever the pulls say.
const LULL_S: i64 = 2;

/// How far each server's windows have come.
#[derive(Debug, Default)]
pub(super) struct Arrivals {
    /// By location and server, the end of the last window. A server that was given up on is absent.
    ends: BTreeMap<String, BTreeMap<String, i64>>,
    /// The locations that have been given up on at least once.
    excused: BTreeSet<String>,
    last_arrival: i64,
    /// The minute that is being held back, and since when.
    held: Option<(i64, i64)>,
}

impl Arrivals {
    /// Notes a stored window. A server that is catching up is not waited for until it has caught up.
    pub fn note(&mut self, location: &str, server: &str, end: i64, judged_until: Option<i64>, now: i64) {
        if judged_until.is_none_or(|until| end >= until) {
            self.ends.entry(location.into()).or_default().insert(server.into(), end);
            self.last_arrival = now;
        }
    }

    /// Whether to judge the minute at `start` now. Whoever is missing then is a gap, and holds up no more.
    pub fn release(&mut self, start: i64, locations: &[LocationStatus], patience_s: i64, now: i64) -> bool {
        let end = start + MINUTE_S;
        if now < end {
            return false;
        }
        let is_missing = |location: &&LocationStatus| match self.ends.get(&location.name) {
            // Further parts of the same window may be on the next page.
            Some(servers) => {
                servers.values().any(|&last| last < end || (last == end && location.catching_up))
            }
            None => !self.excused.contains(&location.name),
        };
        let has_no_more = |location: &&LocationStatus| {
            let pulled_since = location.last_success.is_some_and(|at| at.timestamp() >= end + SEALING_S);
            location.error.is_some() || (pulled_since && !location.catching_up)
        };
        let missing = Vec::from_iter(locations.iter().filter(is_missing));
        let since = self.held.filter(|&(minute, _)| minute == start).map_or(now, |(_, since)| since.min(now));
        self.held = Some((start, since));
        let hopeless = missing.iter().all(has_no_more) && now.abs_diff(self.last_arrival) > LULL_S as u64;
        if !(missing.is_empty() || hopeless || now - since >= patience_s) {
            return false;
        }
        self.excused.extend(missing.into_iter().map(|location| location.name.clone()));
        self.ends.retain(|_, servers| {
            servers.retain(|_, last| *last >= end);
            !servers.is_empty()
        });
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::date_time;

    fn location(name: &str) -> LocationStatus {
        LocationStatus { name: name.into(), ..LocationStatus::default() }
    }

    #[test]
    fn a_minute_waits_for_its_end_and_for_the_last_short_window_of_every_server() {
        let (mut arrivals, fleet) = (Arrivals::default(), [location("ams")]);
        arrivals.note("ams", "ns1", 60, None, 59);
        assert!(!arrivals.release(0, &fleet, 30, 59));
        arrivals.note("ams", "ns2", 50, None, 61);
        assert!(!arrivals.release(0, &fleet, 30, 65));
        arrivals.note("ams", "ns2", 60, None, 66);
        assert!(arrivals.release(0, &fleet, 30, 66));
    }

    #[test]
    fn a_slow_location_holds_up_one_minute_and_is_waited_for_again_once_it_has_caught_up() {
        let (mut arrivals, fleet) = (Arrivals::default(), [location("ams"), location("gru")]);
        arrivals.note("ams", "ns1", 600, None, 600);
        assert_eq!([600, 629, 630].map(|now| arrivals.release(0, &fleet, 30, now)), [false, false, true]);
        assert!(arrivals.release(60, &fleet, 30, 630));
        arrivals.note("gru", "ns1", 60, Some(120), 631);
        assert!(arrivals.release(120, &fleet, 30, 631));
        arrivals.note("gru", "ns1", 180, Some(180), 632);
        assert!(!arrivals.release(180, &fleet, 30, 632));
    }

    #[test]
    fn a_location_that_fails_or_has_given_all_it_has_is_not_waited_for() {
        let failing = LocationStatus { error: Some("refused".into()), ..location("gru") };
        let drained = LocationStatus { last_success: Some(date_time(600)), ..location("gru") };
        let catching_up = LocationStatus { catching_up: true, ..drained.clone() };
        let released = [failing, drained, catching_up].map(|other| {
            let mut arrivals = Arrivals::default();
            arrivals.note("ams", "ns1", 600, None, 600);
            [601, 603].map(|now| arrivals.release(0, &[location("ams"), other.clone()], 30, now))
        });
        assert_eq!(released, [[false, true], [false, true], [false, false]]);
    }
}
