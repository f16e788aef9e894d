//! How long each location was watched, without which a gap in collection looks like a loss of traffic.

use std::collections::{BTreeMap, BTreeSet};

use super::Period;
use crate::Result;
use crate::model::Family;
use crate::storage::Storage;
use crate::traffic::{Answer, Dimension, Question, TrafficRow};

/// A location that was watched for this part of the time counts as watched throughout.
const NEARLY_ALL: f64 = 0.95;

/// The queries of each location that was watched in one step, as if it had been throughout.
pub(crate) type Step<'a> = BTreeMap<&'a str, u64>;

/// A location is watched for as long as any one of its servers, whether or not queries reach it.
pub(crate) struct Watched {
    /// By the start of the step, which is 0 where there are no steps. Each location has its time as a part
    /// of the longest, above 0 and up to 1.
    parts: BTreeMap<i64, BTreeMap<String, f64>>,
}

impl Watched {
    pub async fn read(store: &Storage, period: &Period, step_s: Option<i64>) -> Result<Self> {
        let mut question = Question::between(period.from.timestamp(), period.to.timestamp())
            .by(&[Dimension::Location, Dimension::Server])
            .top(usize::MAX);
        question.group_by.extend(step_s.map(|_| Dimension::Time));
        question.step_s = step_s;
        let observed = store.traffic.tallies(Family::Health, &["observed_ms"], &question).await?;
        let mut parts = BTreeMap::<_, BTreeMap<_, f64>>::new();
        for row in observed.rows.into_iter().filter(|row| row.count > 0) {
            let step = parts.entry(row.time.map_or(0, |time| time.timestamp())).or_default();
            let longest_ms = step.entry(row.location.unwrap_or_default()).or_default();
            *longest_ms = longest_ms.max(row.count as f64);
        }
        for step in parts.values_mut() {
            let longest_ms = step.values().copied().fold(0.0, f64::max);
            for part in step.values_mut() {
                *part = if *part >= longest_ms * NEARLY_ALL { 1.0 } else { *part / longest_ms };
            }
        }
        Ok(Self { parts })
    }

    /// Those that were watched at any time.
    pub fn locations(&self) -> BTreeSet<&str> {
        self.parts.values().flat_map(BTreeMap::keys).map(String::as_str).collect()
    }

    /// For how much of the step that starts `at` the location was watched, from 0 to 1.
    pub fn part(&self, at: i64, location: &str) -> f64 {
        self.parts.get(&at).and_then(|step| step.get(location)).copied().unwrap_or(0.0)
    }

    /// The steps that have traffic, by their start. `answer` is by time and location.
    pub fn steps(&self, answer: &Answer<TrafficRow>) -> BTreeMap<i64, Step<'_>> {
        let mut steps = BTreeMap::<_, Step>::new();
        for row in &answer.rows {
            let at = row.time.map_or(0, |time| time.timestamp());
            let Some(parts) = self.parts.get(&at) else { continue };
            let step = steps.entry(at).or_insert_with(|| parts.keys().map(|name| (&**name, 0)).collect());
            if let Some((name, part)) = parts.get_key_value(row.location.as_deref().unwrap_or_default()) {
                step.insert(name, (row.queries as f64 / part).round() as u64);
            }
        }
        steps
    }
}

/// What a comparison did about gaps, given the least that each location was watched.
pub(super) fn notes<'a>(least_parts: impl IntoIterator<Item = (&'a str, f64)>) -> Vec<String> {
    let with_gaps = least_parts.into_iter().filter(|&(_, part)| part < 1.0);
    let (partly, not): (Vec<_>, Vec<_>) = with_gaps.partition(|&(_, part)| part > 0.0);
    let kinds = [
        (not, "Not watched at times, and left out of comparisons with those times"),
        (partly, "Watched only in part, which is allowed for"),
    ];
    let kinds = kinds.into_iter().filter(|(locations, _)| !locations.is_empty());
    let note = |(locations, what): (Vec<(&str, f64)>, &str)| {
        format!("{what}: {}.", Vec::from_iter(locations.iter().map(|&(name, _)| name)).join(", "))
    };
    kinds.map(note).collect()
}
