//! The UTC days whose counts lack nothing, which a daily report may give without a warning.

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

/// The start of each day for all of which every server that passes `filter` was watched. A server counts
/// from its first day on, and until its last if it has left the fleet.
pub(crate) async fn whole_days(store: &Storage, filter: &Filter) -> Result<BTreeSet<i64>> {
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
    let is_whole = |day: i64, watched: &BTreeMap<Server, u64>| {
        // A location that lists no probes has at least one.
        let is_in_fleet = |(location, name): &Server| {
            let is_silent = || watched.keys().all(|(own, _)| own != location);
            fleet.locations.get(location).is_some_and(|plan| plan.probes.contains_key(name) || is_silent())
        };
        lives.iter().all(|(server, &(first, last))| match watched.get(server) {
            Some(&observed_ms) => observed_ms > LEAST_WATCHED_MS,
            None => day < first || (day > last && !is_in_fleet(server)),
        })
    };
    Ok(days.iter().filter(|&(&day, watched)| is_whole(day, watched)).map(|(&day, _)| day).collect())
}
