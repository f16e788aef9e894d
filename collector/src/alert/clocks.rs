//! Which clock the minutes are judged by, and which servers are too far from it. No I/O.

use crate::pull::{LocationStatus, ServerStatus};
use crate::time::{self, DAY_S, MINUTE_S};

/// Every minute waits for the slowest clock, so this is also the most that one can delay all alerts.
const MAX_ERROR_S: i64 = MINUTE_S;

/// The clock that counts. It is the collector's, unless no server agrees with that and most agree with
/// one another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct FleetClock {
    /// How far it is ahead of the collector's.
    pub offset_s: i64,
    /// How far the slowest server that is judged is behind it.
    pub slowest_s: i64,
}

fn skew_s(server: &ServerStatus) -> i64 {
    server.clock_skew_ms / 1000
}

fn agree(one_s: i64, other_s: i64) -> bool {
    (one_s - other_s).abs() <= MAX_ERROR_S
}

/// Windows from further ahead are not stored, so such a clock can never be the one that counts.
fn is_storable(skew_s: i64) -> bool {
    skew_s < DAY_S
}

impl FleetClock {
    /// A server that is down counts with its last reading, so that an outage does not change the clock.
    pub fn of(locations: &[LocationStatus]) -> Self {
        let servers = locations.iter().flat_map(|location| location.servers.values());
        let mut skews = Vec::from_iter(servers.filter(|server| server.version.is_some()).map(skew_s));
        skews.sort_unstable();
        let near = |offset_s: i64| skews.iter().filter(move |&&skew_s| agree(skew_s, offset_s));
        let outvotes_collector = |median: &i64| {
            near(0).count() == 0 && 2 * near(*median).count() > skews.len() + 1 && is_storable(*median)
        };
        let offset_s = skews.get(skews.len() / 2).copied().filter(outvotes_collector).unwrap_or(0);
        Self { offset_s, slowest_s: near(offset_s).next().map_or(0, |least| (offset_s - least).max(0)) }
    }

    /// What it shows when the collector's shows `now`.
    pub fn at(self, now: i64) -> i64 {
        now + self.offset_s
    }

    pub fn is_too_far_off(self, server: &ServerStatus) -> bool {
        server.version.is_some() && !agree(skew_s(server), self.offset_s)
    }

    /// Such as `its clock is 3 h behind the collector's`.
    pub fn describe(self, server: &ServerStatus) -> String {
        let error_s = skew_s(server) - self.offset_s;
        let side = if error_s > 0 { "ahead of" } else { "behind" };
        let whose = if self.offset_s == 0 { "the collector's" } else { "the other servers'" };
        // The reading is a lower bound, and would otherwise turn 3 h into 2 h.
        format!("its clock is {} {side} {whose}", time::duration_text(error_s.abs() + error_s.abs() / 100))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn server(skew_s: i64) -> ServerStatus {
        ServerStatus { clock_skew_ms: skew_s * 1000, version: Some("1".into()), ..ServerStatus::default() }
    }

    fn clock(skews: &[i64]) -> (i64, i64) {
        let servers = skews.iter().enumerate().map(|(number, &skew)| (number.to_string(), server(skew)));
        let clock = FleetClock::of(&[LocationStatus { servers: servers.collect(), ..Default::default() }]);
        (clock.offset_s, clock.slowest_s)
    }

    #[test]
    fn the_collectors_clock_counts_unless_no_server_agrees_with_it_and_most_with_one_another() {
        assert_eq!(clock(&[]), (0, 0));
        assert_eq!(clock(&[5, -20, -10_800]), (0, 20));
        assert_eq!(clock(&[-10_800]), (0, 0));
        assert_eq!(clock(&[-10_800, -300]), (0, 0));
        assert_eq!(clock(&[0, -10_800, -10_800, -10_800]), (0, 0));
        assert_eq!(clock(&[-10_800, -10_803]), (-10_800, 3));
        assert_eq!(clock(&[2 * DAY_S, 2 * DAY_S]), (0, 0));
    }
}
