//! The parts that all reports have in common.

use chrono::{DateTime, Utc};
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::Sums;
use crate::storage::Storage;
use crate::traffic::Answer;
use crate::{Error, Result};

/// The time that a report covers: the one asked for, widened to the buckets that are stored.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = AnalysisPeriod)]
pub struct Period {
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
}

impl<R> From<&Answer<R>> for Period {
    fn from(answer: &Answer<R>) -> Self {
        Self { from: answer.from, to: answer.to }
    }
}

impl std::fmt::Display for Period {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let same_day = self.from.date_naive() == self.to.date_naive();
        let to = self.to.format(if same_day { "%H:%M" } else { "%Y-%m-%d %H:%M" });
        write!(out, "{} to {to} UTC", self.from.format("%Y-%m-%d %H:%M"))
    }
}

/// Some traffic, with its weighted RTT and the coverage without which that means little.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
#[schema(as = TrafficFigures)]
pub struct Figures {
    pub queries: u64,
    /// The mean of the clients' estimates, weighted by their queries.
    pub rtt_weighted_ms: Option<f64>,
    /// The share of the queries, from 0 to 1, that come from clients with an estimate.
    pub rtt_coverage: f64,
}

impl From<Sums> for Figures {
    fn from(sums: Sums) -> Self {
        Self {
            queries: sums.counts.queries,
            rtt_weighted_ms: sums.rtt_weighted_ms(),
            rtt_coverage: sums.rtt_coverage(),
        }
    }
}

pub(super) fn total<'a>(parts: impl IntoIterator<Item = &'a Sums>) -> Sums {
    let mut total = Sums::default();
    parts.into_iter().for_each(|part| total.merge(part));
    total
}

pub(super) fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

/// A stored ASN as answers give it.
pub(super) fn public_asn(asn: u32) -> i64 {
    if asn == 0 { -1 } else { asn.into() }
}

/// Looks up the names of the rows that made it into a report.
pub(super) async fn name_networks<R>(
    store: &Storage,
    rows: &mut [R],
    network: impl Fn(&mut R) -> (i64, &mut Option<String>),
) -> Result<()> {
    let asns: Vec<_> = rows.iter_mut().map(|row| network(row).0).collect();
    let names = store.traffic.as_names(&asns).await?;
    for (asn, name) in rows.iter_mut().map(network) {
        *name = names.get(&asn).cloned();
    }
    Ok(())
}

pub(super) fn check_ms(name: &str, value_ms: f64) -> Result<()> {
    if (0.0..=10_000.0).contains(&value_ms) {
        Ok(())
    } else {
        Err(Error::invalid(name, "must be from 0 to 10000 milliseconds"))
    }
}
