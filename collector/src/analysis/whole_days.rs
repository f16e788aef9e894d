//! How much of each UTC day was watched, and the days that a daily report may give without a warning.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::model::Family;
use crate::storage::Storage;
use crate::time::{DAY_S, MINUTE_S};
use crate::traffic::{Dimension, Filter, Question};

/// A restart of a probe loses a moment, and does not spoil the day.
const LEAST_WATCHED_MS: u64 = (DAY_S - MINUTE_S) as u64 * 1_000;

/// A location's name and a server's.
type Server = (String, String);

/// How well the servers that were expected on a day were watched.
pub(crate) struct WatchedDay {
    is_whole: bool,
    /// Of their time, from 0 to 1.
    pub share: f64,
}

/// The start of each day for all of which every server that passes `filter` was watched.
pub(crate) async fn whole_days(store: &Storage, filter: &Filter) -> Result<BTreeSet<i64>> {
    Ok(watched_days(store, filter)
        .await?
        .into_iter()
        .filter(|(_, day)| day.is_whole)
        .map(|(start, _)| start)
        .collect())
}

/// Each day on which a server that passes `filter` was watched, by its start. A server counts from its first
/// day on, and until its last if it has left the fleet.
pub(crate) async fn watched_days(store: &Storage, filter: &Filter) -> Result<BTreeMap<i64, WatchedDay>> {
    let by_day = Question { filter: filter.clone(), step_s: Some(DAY_S), ..Question::default() }.by(&[
        Dimension::Time,
        Dimension::Location,
        Dimension::Server,
    ]);
    let observed = store.traffic.tallies(Family::Health, &["observed_ms"], &by_day).await?;
    let (mut days, mut lives) = (BTreeMap::<i64, BTreeMap<Server, u64>>::new(), BTreeMap::new());
    for row in observed.rows {
        let day = row.time.unwrap_or_default().timestamp();
        let server = (row.location.unwrap_or_default(), row.server.unwrap_or_default());
        lives.entry(server.clone()).or_insert((day, day)).1 = day;
        days.entry(day).or_default().insert(server, row.count);
    }
    let fleet = store.control.fleet().await?;
    let judge = |day: i64, watched: &BTreeMap<Server, u64>| {
        // A location that lists no probes has at least one.
        let is_in_fleet = |(location, name): &Server| {
            let is_silent = || watched.keys().all(|(own, _)| own != location);
            fleet.locations.get(location).is_some_and(|plan| plan.probes.contains_key(name) || is_silent())
        };
        let expected = Vec::from_iter(lives.iter().filter_map(|(server, &(first, last))| {
            let is_missing = || day >= first && (day <= last || is_in_fleet(server));
            watched.get(server).copied().or_else(|| is_missing().then_some(0))
        }));
        let parts =
            expected.iter().map(|&observed_ms| (observed_ms as f64 / (DAY_S * 1_000) as f64).min(1.0));
        WatchedDay {
            is_whole: expected.iter().all(|&observed_ms| observed_ms > LEAST_WATCHED_MS),
            share: parts.sum::<f64>() / expected.len() as f64,
        }
    };
    Ok(days.iter().map(|(&day, watched)| (day, judge(day, watched))).collect())
}
