//! What each server has delivered, from the database alone, for health checks.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Kind;
use crate::Result;
use crate::model::Family;
use crate::storage::Storage;
use crate::time::MINUTE_S;
use crate::traffic::{Dimension, MAX_LIMIT, Question};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Delivered {
    pub location: String,
    /// `None` for a location that has delivered nothing and lists no probes.
    pub server: Option<String>,
    /// All that is stored.
    pub queries: u64,
    /// The minute in which its newest window began, if that is recent.
    pub newest_window: Option<DateTime<Utc>>,
    /// It has a recent window, or is a former server of a location that has one.
    pub healthy: bool,
}

/// Every wanted or stored server of the locations that are pulled. Recent is from `since` to `now`.
pub async fn delivered(store: &Storage, since: i64, now: i64) -> Result<Vec<Delivered>> {
    let fleet = store.control.fleet().await?;
    let totals = Question::default().by(&[Dimension::Location, Dimension::Server]).top(MAX_LIMIT);
    let totals = store.traffic.answer(&totals).await?.rows;
    let recent = Question { step_s: Some(MINUTE_S), ..Question::between(since, now + MINUTE_S) };
    let recent = recent.by(&[Dimension::Time, Dimension::Location, Dimension::Server]).top(MAX_LIMIT);
    let recent = store.traffic.tallies(Family::Health, &["windows"], &recent).await?.rows;

    let mut all = Vec::new();
    for (location, plan) in &fleet.locations {
        let mut servers: BTreeMap<_, _> =
            plan.probes.keys().map(|name| (Some(name.clone()), (0, None))).collect();
        for row in totals.iter().filter(|row| row.location.as_ref() == Some(location)) {
            servers.entry(row.server.clone()).or_default().0 = row.queries;
        }
        for row in recent.iter().filter(|row| row.location.as_ref() == Some(location)) {
            let newest = &mut servers.entry(row.server.clone()).or_default().1;
            *newest = row.time.max(*newest);
        }
        if servers.is_empty() {
            servers.insert(None, (0, None));
        }
        let any_recent = servers.values().any(|(_, newest)| newest.is_some());
        all.extend(servers.into_iter().map(|(server, (queries, newest_window))| {
            let wanted = plan.link.kind == Kind::Stack
                && server.as_ref().is_some_and(|name| plan.probes.contains_key(name));
            let healthy = newest_window.is_some() || (any_recent && !wanted);
            Delivered { location: location.clone(), server, queries, newest_window, healthy }
        }));
    }
    Ok(all)
}
