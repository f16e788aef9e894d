//! The zones and samples that the login may not write. Traffic goes on without them, and the status says so.

use std::collections::BTreeMap;

use super::cluster::{Outcome, Problem, ProblemKind};
use super::documents::NewDocument;
use super::indices::{IndexKind, IndexPrefix};
use crate::time::{DAY_S, date_time};

/// The first day that each kind of index lacks documents of.
#[derive(Debug, Default)]
pub struct LeftOut(BTreeMap<IndexKind, i64>);

impl LeftOut {
    pub fn note(&mut self, documents: &[NewDocument], outcomes: &[Outcome]) {
        for (document, outcome) in documents.iter().zip(outcomes) {
            match outcome {
                Outcome::Forbidden => {
                    let first = self.0.entry(document.kind).or_insert(document.day);
                    *first = document.day.min(*first);
                }
                Outcome::Created | Outcome::Repeated => _ = self.0.remove(&document.kind),
                Outcome::Rejected(_) | Outcome::Pending => {}
            }
        }
    }

    pub fn problem(&self, prefix: &IndexPrefix) -> Option<Problem> {
        let first = date_time(self.0.values().min()? * DAY_S).date_naive();
        let patterns = Vec::from_iter(self.0.keys().map(|&kind| prefix.pattern(kind))).join(" and ");
        let message = format!(
            "the login may not write {patterns}, so traffic is exported without them; give it read, write and \
             manage there, then run `catchment-collector elasticsearch resend --from {first}` for the zones"
        );
        Some(Problem::new(ProblemKind::IndexBlocked, message))
    }
}
