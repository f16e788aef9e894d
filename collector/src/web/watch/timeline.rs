//! Rates over time from counts, and from how long each server was watched. No I/O.
//!
//! A rate divides by the time watched, never by the length of its step. So a step that was not watched
//! is a gap, a watched one without queries is zero, and a step that is still open does not sag.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use super::roster::Server;
use crate::model::Sums;
use crate::time::{MINUTE_S, ceil, floor};
use crate::traffic::{TallyRow, TrafficRow};

/// A location, and one of its servers or all of them.
type Place<'a> = (&'a str, Option<&'a str>);

/// The traffic of some rows, step by step.
#[derive(Debug, Clone, Default)]
pub(super) struct Line {
    /// Queries a second, or `None` where none of its servers was watched.
    pub rates: Vec<Option<f64>>,
    pub steps: Vec<Sums>,
    pub total: Sums,
}

impl Line {
    /// The mean of the steps that were watched, each by how long it was.
    pub fn mean_rate(&self, timeline: &Timeline<'_>) -> Option<f64> {
        let watched = || {
            self.rates.iter().zip(&timeline.longest_s).filter_map(|(rate, seconds)| Some(((*rate)?, seconds)))
        };
        let seconds: f64 = watched().map(|(_, seconds)| seconds).sum();
        (seconds > 0.0).then(|| watched().map(|(rate, seconds)| rate * seconds).sum::<f64>() / seconds)
    }
}

/// What is known of servers outside a range, and so says when each should have been watched within it.
#[derive(Default)]
pub(super) struct Expected {
    /// Those that had been watched before its start.
    pub earlier: BTreeSet<Server>,
    /// Those that were watched after its end, or are still in the fleet.
    pub later: BTreeSet<Server>,
    /// Those that are known not to deliver at present.
    pub failing: BTreeSet<Server>,
    /// Windows of minutes that start at or after this may still be on their way from the others.
    pub settled: i64,
    pub now: i64,
}

pub(in crate::web) struct Timeline<'a> {
    /// The start of each step.
    pub times: Vec<i64>,
    pub step_s: i64,
    range: Range<i64>,
    expected: &'a Expected,
    /// The seconds watched in each step. A location was watched for as long as any one of its servers.
    watched_s: HashMap<Place<'a>, Vec<f64>>,
    longest_s: Vec<f64>,
}

impl<'a> Timeline<'a> {
    /// `observed` is `observed_ms` by time, location and server.
    pub(super) fn new(
        range: Range<i64>,
        step_s: i64,
        observed: &'a [TallyRow],
        expected: &'a Expected,
    ) -> Self {
        let times: Vec<_> = (floor(range.start, step_s)..range.end).step_by(step_s as usize).collect();
        let (longest_s, watched_s) = (vec![0.0; times.len()], HashMap::new());
        let mut timeline = Self { times, step_s, range, expected, watched_s, longest_s };
        for row in observed {
            let Some(step) = timeline.step(row.time) else { continue };
            let seconds = (row.count as f64 / 1e3).min(step_s as f64);
            for server in [row.server.as_deref(), None] {
                let place = (row.location.as_deref().unwrap_or_default(), server);
                let steps =
                    timeline.watched_s.entry(place).or_insert_with(|| vec![0.0; timeline.times.len()]);
                steps[step] = steps[step].max(seconds);
            }
            timeline.longest_s[step] = timeline.longest_s[step].max(seconds);
        }
        timeline.leave_out_arriving_steps();
        timeline
    }

    /// A step that only some servers have delivered yet would look like a drop. One that is known to be
    /// failing is not waited for: that drop is real.
    fn leave_out_arriving_steps(&mut self) {
        let Expected { later, failing, settled, .. } = self.expected;
        let delivering = || {
            later
                .difference(failing)
                .filter_map(|(location, name)| self.watched_s.get(&(&**location, Some(&**name))))
        };
        let awaited = |step: usize| {
            self.times[step] >= *settled
                && delivering().any(|steps| steps[step - 1] > 0.0 && steps[step] == 0.0)
        };
        if let Some(first) = (1..self.times.len()).find(|&step| awaited(step)) {
            self.times.truncate(first);
        }
    }

    pub(super) fn step(&self, time: Option<chrono::DateTime<chrono::Utc>>) -> Option<usize> {
        let step = usize::try_from((time?.timestamp() - self.times.first()?).div_euclid(self.step_s)).ok()?;
        (step < self.times.len()).then_some(step)
    }

    /// A row's step, and the seconds for which its location or server was watched in that.
    pub(super) fn watched(&self, row: &TrafficRow) -> Option<(usize, f64)> {
        let place = (row.location.as_deref().unwrap_or_default(), row.server.as_deref());
        let step = self.step(row.time)?;
        let seconds = self.watched_s.get(&place)?[step];
        (seconds > 0.0).then_some((step, seconds))
    }

    pub(super) fn places(&self) -> impl Iterator<Item = Place<'a>> {
        self.watched_s.keys().copied()
    }

    /// The line of some rows by time and location. It is zero wherever a place that `covers` was watched.
    pub(super) fn line(
        &self,
        rows: impl IntoIterator<Item = &'a TrafficRow>,
        covers: impl Fn(Place<'_>) -> bool,
    ) -> Line {
        let mut line = Line {
            rates: vec![None; self.times.len()],
            steps: vec![Sums::default(); self.times.len()],
            total: Sums::default(),
        };
        for (_, watched_s) in self.watched_s.iter().filter(|(place, _)| covers(**place)) {
            line.rates
                .iter_mut()
                .zip(watched_s)
                .filter(|(_, seconds)| **seconds > 0.0)
                .for_each(|(rate, _)| *rate = Some(0.0));
        }
        for row in rows {
            line.total.merge(&row.sums);
            let Some(step) = self.step(row.time) else { continue };
            line.steps[step].merge(&row.sums);
            if let Some((_, seconds)) = self.watched(row) {
                *line.rates[step].get_or_insert(0.0) += row.queries as f64 / seconds;
            }
        }
        line
    }

    /// Those that were watched in the range or before it.
    fn servers(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let earlier = self.expected.earlier.iter().map(|(location, name)| (&**location, &**name));
        self.places().filter_map(|(location, name)| Some((location, name?))).chain(earlier)
    }

    /// A server's name, with its location if another one here has the same name.
    pub(super) fn server_names(&self) -> BTreeMap<(&'a str, &'a str), String> {
        let servers = BTreeSet::from_iter(self.servers());
        let name = |&(location, name): &(&'a str, &'a str)| {
            let is_shared = servers.iter().any(|&(other, own)| own == name && other != location);
            ((location, name), if is_shared { format!("{name} at {location}") } else { name.into() })
        };
        servers.iter().map(name).collect()
    }

    /// The steps in which a server went unwatched for a minute or more, between joining and leaving the fleet.
    pub fn gaps(&self) -> Gaps {
        let Expected { earlier, later, failing, settled, now } = self.expected;
        let mut gaps = Gaps { steps: vec![false; self.times.len()], servers: BTreeSet::new() };
        let never = vec![0.0; self.times.len()];
        for ((location, name), shown) in self.server_names() {
            let (server, steps) =
                ((location.into(), name.into()), self.watched_s.get(&(location, Some(name))));
            let steps = steps.unwrap_or(&never);
            let is_watched = |&seconds: &f64| seconds > 0.0;
            let joined = steps.iter().position(is_watched).map_or(0, |step| step + 1);
            let first = if earlier.contains(&server) { 0 } else { joined };
            let left = steps.iter().rposition(is_watched).unwrap_or(0);
            let end = if later.contains(&server) { steps.len() } else { left };
            let due =
                ceil(if failing.contains(&server) { *now } else { *settled }, MINUTE_S).min(self.range.end);
            for (step, &start) in self.times.iter().enumerate().take(end).skip(first) {
                let due_s = due.min(start + self.step_s) - start.max(self.range.start);
                if due_s as f64 - steps[step] >= MINUTE_S as f64 {
                    gaps.steps[step] = true;
                    gaps.servers.insert(shown.clone());
                }
            }
        }
        gaps
    }
}

/// Where sums lack traffic that nobody saw.
pub(in crate::web) struct Gaps {
    pub steps: Vec<bool>,
    pub servers: BTreeSet<String>,
}

/// Rows by a key of theirs.
pub(super) fn grouped(
    rows: &[TrafficRow],
    key: impl Fn(&TrafficRow) -> String,
) -> BTreeMap<String, Vec<&TrafficRow>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    rows.iter().for_each(|row| groups.entry(key(row)).or_default().push(row));
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::date_time;

    fn watched(time: i64, location: &str, observed_ms: u64) -> TallyRow {
        let name = Some(location.to_owned());
        TallyRow {
            time: Some(date_time(time)),
            location: name.clone(),
            server: name,
            count: observed_ms,
            ..TallyRow::default()
        }
    }

    /// Both servers are in the fleet, and it is a minute and a half after `settled`.
    fn fleet(settled: i64) -> Expected {
        let later = ["ams", "gru"].map(|name| (name.into(), name.into())).into();
        Expected { later, settled, now: settled + 90, ..Expected::default() }
    }

    fn traffic(time: i64, location: &str, queries: u64) -> TrafficRow {
        TrafficRow {
            time: Some(date_time(time)),
            location: Some(location.into()),
            queries,
            ..TrafficRow::default()
        }
    }

    #[test]
    fn an_unwatched_step_is_a_gap_a_quiet_one_is_zero_and_a_short_one_keeps_its_rate() {
        let observed = [watched(0, "ams", 60_000), watched(120, "ams", 60_000), watched(180, "ams", 3_000)];
        let rows = [traffic(0, "ams", 600), traffic(180, "ams", 30)];
        let fleet = fleet(999);
        let timeline = Timeline::new(0..240, 60, &observed, &fleet);
        let line = timeline.line(&rows, |_| true);
        assert_eq!(line.rates, [Some(10.0), None, Some(0.0), Some(10.0)]);
        assert_eq!(line.mean_rate(&timeline), Some(630.0 / 123.0));
    }

    #[test]
    fn a_step_waits_for_late_servers_and_then_shows_their_gap() {
        let observed = [watched(0, "ams", 60_000), watched(0, "gru", 60_000), watched(60, "ams", 60_000)];
        let rows = [traffic(0, "ams", 60), traffic(0, "gru", 120), traffic(60, "ams", 60)];
        let (early, late) = (fleet(60), fleet(61));
        let waiting = Timeline::new(0..120, 60, &observed, &early);
        assert_eq!(waiting.line(&rows, |_| true).rates, [Some(3.0)]);
        assert!(waiting.gaps().servers.is_empty());

        let settled = Timeline::new(0..120, 60, &observed, &late);
        assert_eq!(settled.line(&rows, |_| true).rates, [Some(3.0), Some(1.0)]);
        let gaps = settled.gaps();
        assert_eq!((gaps.steps, Vec::from_iter(gaps.servers)), (vec![false, true], vec!["gru".into()]));
    }

    #[test]
    fn the_newest_step_does_not_wait_for_a_server_that_is_known_to_be_failing() {
        let observed = [watched(0, "ams", 60_000), watched(0, "gru", 60_000), watched(60, "ams", 60_000)];
        let fleet = Expected { failing: [("gru".into(), "gru".into())].into(), ..fleet(60) };
        assert_eq!(Timeline::new(0..180, 60, &observed, &fleet).gaps().steps, [false, true]);
    }

    #[test]
    fn a_few_lost_minutes_mark_a_long_step_once_they_are_due() {
        let observed = [(0, "ams", 600), (0, "gru", 600), (600, "ams", 600), (600, "gru", 480)];
        let observed = observed.map(|(time, location, seconds)| watched(time, location, seconds * 1_000));
        let gaps = |settled| Timeline::new(0..1_200, 600, &observed, &fleet(settled)).gaps().steps;
        assert_eq!([gaps(1_080), gaps(1_081)], [[false, false], [false, true]]);
    }
}
