//! Counts that no packet adds to any more. Summaries add up, and can be made smaller with their totals kept.

use std::convert::Infallible;
use std::sync::Arc;

use catchment_protocol::anycast::MAX_ANYCASTS;
use catchment_protocol::window::{ClientSketch, Histogram, MAX_ROWS, Stats};

use super::fold::fold_lightest;
use super::names::keep_busiest;
use super::packed::{Entry, Meter, Packed, merge};
use super::place::HostBits;
use crate::decode::address_of;

/// The most labels in a window. In a longer sum, those that come later count as `other`.
const MAX_LABELS: usize = 2 * (MAX_ANYCASTS + 1);
/// Where rare codes go when a histogram has too many. It is reserved both as a type and as a response code.
const OTHER_CODES: u32 = 65_535;

#[derive(Debug, Clone)]
pub struct Summary {
    /// In pairs, IPv4 first. `other` is the first pair.
    pub labels: Vec<String>,
    pub truncated: HostBits,
    pub stats: Stats,
    pub folded_clients: ClientSketch,
    pub rows: Arc<Packed>,
}

impl Summary {
    pub fn empty(meter: &Meter) -> Self {
        let (labels, truncated, stats, folded_clients) = Default::default();
        Self { labels, truncated, stats, folded_clients, rows: Arc::new(Packed::of([].into_iter(), meter)) }
    }

    /// Whether the sum with `other` would keep every label.
    pub fn has_labels_for(&self, other: &Self) -> bool {
        self.labels.len() + other.labels.iter().filter(|label| !self.labels.contains(label)).count()
            <= MAX_LABELS
    }

    pub fn add(&mut self, other: &Self) {
        self.stats.merge(&other.stats);
        keep_busiest(&mut self.stats.names);
        self.folded_clients.merge(&other.folded_clients);
        self.add_rows(other);
    }

    /// Adds the rows alone.
    pub fn add_rows(&mut self, other: &Self) {
        self.truncated = other.truncated;
        if self.rows.rows() == 0 {
            (self.labels, self.rows) = (other.labels.clone(), Arc::clone(&other.rows));
        } else if other.rows.rows() > 0 {
            let positions =
                Vec::from_iter(other.labels.iter().zip(0..).map(|(label, at)| self.position(label, at)));
            let theirs =
                other.rows.iter().map(|row| Entry { label: positions[usize::from(row.label)], ..row });
            self.rows = Arc::new(Packed::of(merge(self.rows.iter(), theirs), self.rows.meter()));
        }
    }

    fn position(&mut self, label: &String, position_elsewhere: u16) -> u16 {
        match self.labels.iter().position(|known| known == label) {
            Some(at) => at as u16,
            None if self.labels.len() >= 4 * MAX_LABELS => position_elsewhere % 2,
            None => {
                self.labels.push(label.clone());
                self.labels.len() as u16 - 1
            }
        }
    }

    /// Folds the lightest rows, and tells whether there were any.
    pub fn fold_lightest(&mut self) -> bool {
        let Some((rows, queries)) = fold_lightest(&self.rows, self.truncated, &mut self.folded_clients)
        else {
            return false;
        };
        self.stats.health.ring_folded_queries += queries;
        self.rows = Arc::new(rows);
        true
    }

    pub fn fold_to(&mut self, bytes: usize) {
        while (self.rows.bytes() > bytes || self.rows.rows() > MAX_ROWS) && self.fold_lightest() {}
    }

    /// Keeps the most common query types and extended response codes, of which a flood can bring thousands.
    pub fn keep_codes(&mut self, most: usize) {
        for histogram in [&mut self.stats.qtypes, &mut self.stats.extended_rcodes] {
            if histogram.len() > most + 1 {
                let others = histogram.remove(&OTHER_CODES).unwrap_or(0);
                let mut codes = Vec::from_iter(std::mem::take(histogram));
                codes.sort_unstable_by_key(|&(code, count)| (std::cmp::Reverse(count), code));
                let others = others + codes.drain(most..).map(|(_, count)| count).sum::<u64>();
                *histogram = Histogram::from_iter(codes.into_iter().chain([(OTHER_CODES, others)]));
            }
        }
    }

    /// Exact until a client loses its row, and then an estimate.
    pub fn distinct_clients(&self) -> u64 {
        let (mut sketch, mut listed) = (self.folded_clients.clone(), 0);
        let is_exact = sketch.is_empty();
        let Ok(()) = self.rows.for_each_source::<Infallible>(|place, _, counts| {
            if place.is_client() && counts.queries > 0 {
                listed += 1;
                if !is_exact {
                    sketch.insert(address_of(place.last, place.is_ipv6()));
                }
            }
            Ok(())
        });
        if is_exact {
            listed
        } else {
            sketch.estimate().clamp(listed, self.stats.queries.total().max(listed))
        }
    }
}
