//! Keeping what the rules remember through a wrong clock, a rename and the loss of their saved state.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Rules;
use super::baseline::Baseline;
use crate::alert::{Alert, Kind};
use crate::time::HOUR_S;

/// What was usual before the minutes leapt ahead. A leap makes the rules learn afresh, which is right
/// after an outage and wrong after a clock's mistake, and only time tells which it was.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Leap {
    to: i64,
    baselines: BTreeMap<String, Baseline>,
}

fn rename_keys<V>(map: &mut BTreeMap<String, V>, new_names: &BTreeMap<String, String>) {
    let moved = new_names.iter().filter_map(|(old, new)| Some((new.clone(), map.remove(old)?)));
    let moved = Vec::from_iter(moved);
    map.extend(moved);
}

impl Rules {
    /// Is called before the minute at `at` is judged.
    pub(super) fn note_leap(&mut self, at: i64) {
        self.leap.take_if(|leap| at - leap.to > HOUR_S);
        if self.judged_until.is_some_and(|until| at - until >= HOUR_S) && !self.baselines.is_empty() {
            self.leap = Some(Leap { to: at, baselines: self.baselines.clone() });
        }
    }

    /// Goes on from an earlier minute, because the last ones were dated by a clock that was ahead.
    pub(crate) fn return_to(&mut self, minute: i64) {
        self.judged_until = Some(minute);
        if let Some(leap) = self.leap.take_if(|leap| minute < leap.to) {
            self.baselines = leap.baselines;
        }
        self.baselines.values_mut().for_each(|baseline| baseline.return_to(minute));
    }

    /// Takes the present name of each location's id, and tells whether any is news.
    pub(crate) fn follow_names(&mut self, names: &BTreeMap<u16, String>) -> bool {
        if self.names == *names {
            return false;
        }
        let known = std::mem::replace(&mut self.names, names.clone());
        let both = known.into_iter().filter_map(|(id, old)| Some((old, names.get(&id)?.clone())));
        let new_names = BTreeMap::from_iter(both.filter(|(old, new)| old != new));
        rename_keys(&mut self.baselines, &new_names);
        rename_keys(&mut self.health.live, &new_names);
        if let Some(leap) = &mut self.leap {
            rename_keys(&mut leap.baselines, &new_names);
        }
        self.episodes.rename_locations(&new_names);
        true
    }

    /// Makes rules that have just learned from stored minutes the heirs of those whose state was lost: they
    /// drop their own alerts, and go on with `firing`. Returns the alerts that they cannot go on with.
    pub(crate) fn inherit(
        &mut self,
        firing: Vec<Alert>,
        last_id: i64,
        judged_until: Option<i64>,
        now: i64,
    ) -> Vec<Alert> {
        self.judged_until = judged_until;
        let silent = firing.iter().filter(|alert| alert.kind == Kind::SilentProbe);
        for finding in silent.flat_map(|alert| &alert.findings) {
            if let Some((location, server)) = finding.location.clone().zip(finding.server.clone()) {
                self.health.live.entry(location).or_default().insert(server);
            }
        }
        self.episodes.inherit(firing, last_id, judged_until.unwrap_or(now), now);
        self.episodes.take_changed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::alert::rules::{Links, LocationMinute, Minute, ServerMinute};
    use crate::alert::{AlertSettings, Resolution};
    use crate::pull::LocationStatus;
    use crate::time::DAY_S;

    fn play(rules: &mut Rules, from: i64, minutes: i64, servfail: f64) -> Vec<Alert> {
        let (queries, responses) = (1_000.0, 1_000.0);
        let server =
            ServerMinute { observed_ms: 60_000.0, queries, responses, servfail, ..Default::default() };
        let location = LocationMinute { servers: [("ns1".into(), server)].into(), ..Default::default() };
        let minute = |start| Minute { start, locations: [("ams".into(), location.clone())].into() };
        let starts = (0..minutes).map(|number| from + 60 * number);
        starts.flat_map(|start| rules.judge_minute(&minute(start), &AlertSettings::default())).collect()
    }

    #[test]
    fn what_was_usual_outlives_a_leap_that_is_taken_back() {
        for leap_s in [3 * HOUR_S, 3_650 * DAY_S] {
            let mut rules = Rules::default();
            play(&mut rules, 0, 10, 0.0);
            play(&mut rules, leap_s, 1, 0.0);
            rules.return_to(660);
            let alerts = play(&mut rules, 660, 2, 1_000.0);
            assert_eq!(Vec::from_iter(alerts.iter().map(|alert| alert.kind)), [Kind::ServfailRise]);
        }
    }

    #[test]
    fn a_failure_that_began_while_the_clock_was_ahead_fires_on_time() {
        let ams = LocationStatus { name: "ams".into(), error: Some("refused".into()), ..Default::default() };
        let (mut rules, links) = (Rules::default(), Links { locations: vec![ams], ..Links::default() });
        let mut fires = |now| !rules.judge_links(now, &links, &AlertSettings::default()).is_empty();
        assert!(!fires(3 * HOUR_S));
        assert_eq!((0..600).find(|&now| fires(now)), Some(120));
    }

    #[test]
    fn an_alert_whose_beginning_is_no_longer_stored_is_not_said_to_have_recovered() {
        let mut lost = Rules::default();
        play(&mut lost, 0, 10, 0.0);
        let firing = play(&mut lost, 600, 10, 1_000.0);
        let mut heir = Rules::default();
        play(&mut heir, 900, 5, 1_000.0);
        let ended = heir.inherit(firing, 1, Some(1_200), 1_200);
        assert_eq!(Vec::from_iter(ended.iter().map(|alert| alert.resolution)), [Some(Resolution::NoData)]);
    }
}
