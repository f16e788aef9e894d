//! Turning a probe's window into the part that is stored. No I/O.

use std::collections::BTreeMap;

use catchment_protocol::page::BootId;
use catchment_protocol::window::{Row, Window};

use super::StorageSettings;
use super::estimates::Estimates;
use crate::control::fleet::Location;
use crate::enrich::{Lookup, Privacy};
use crate::model::{Fact, FactSet, Key, Part, Summary, Sums, fold, keep_largest};

/// A valid window that is not stored yet, with the ids of its names.
pub(super) struct Arrival {
    pub boot_id: BootId,
    pub server_id: u16,
    pub server: String,
    /// By position in the window's `anycasts`. Labels that no row uses have id 0.
    pub anycast_ids: Vec<u16>,
    pub window: Window,
}

pub(super) struct Preparer<'a> {
    pub location: &'a Location,
    pub privacy: &'a Privacy,
    pub storage: &'a StorageSettings,
    pub lookup: Lookup,
}

impl Preparer<'_> {
    fn fact(&self, arrival: &Arrival, row: &Row) -> Fact {
        let key = Key {
            client: self.privacy.apply(row.source).into(),
            location: self.location.id,
            anycast: arrival.anycast_ids[usize::from(row.anycast)],
            ..Key::default()
        };
        Fact { key, sums: Sums { counts: row.counts, ..Sums::default() } }
    }

    /// The window's RTT samples by client, from which estimates are learned.
    pub fn samples(&self, arrival: &Arrival) -> Vec<Fact> {
        let sampled = arrival.window.rows.iter().filter(|row| row.counts.rtt.samples > 0);
        let mut facts = sampled.map(|row| self.fact(arrival, row)).collect();
        keep_largest(&mut facts, self.storage.max_rows_per_window);
        facts
    }

    pub fn part(&mut self, arrival: Arrival, estimates: &Estimates, overlay: &Estimates) -> Part {
        let mut facts = Vec::with_capacity(arrival.window.rows.len());
        for row in &arrival.window.rows {
            let Fact { mut key, mut sums } = self.fact(&arrival, row);
            let network =
                row.source.address().map(|address| self.lookup.network(address)).unwrap_or_default();
            key.server = arrival.server_id;
            key.asn = network.asn.unwrap_or(0);
            key.country = network.country.map_or(0, |country| country.to_bits());
            let estimate = estimates.estimate(overlay, arrival.window.start, &key);
            if let Some(estimate) = estimate.filter(|_| row.counts.queries > 0) {
                key.rtt_band = Key::rtt_band_of(estimate.mean_us());
                sums.covered_queries = row.counts.queries;
                sums.weighted_us = estimate.weigh_us(row.counts.queries);
            }
            facts.push(Fact { key, sums });
        }
        let Arrival { boot_id, server_id, server, anycast_ids, window } = arrival;
        let Window {
            sequence,
            start,
            interval_s,
            observed_ms,
            partial,
            anycasts,
            stats,
            distinct_clients,
            ..
        } = window;
        if self.privacy.is_on() {
            facts = FactSet::from_iter(facts).into_facts();
        }
        let folded_queries = fold(&mut facts, self.storage.max_rows_per_window);
        facts.sort_unstable_by_key(|fact| fact.key);

        let mut asns: Vec<_> = facts.iter().map(|fact| fact.key.asn).collect();
        asns.sort_unstable();
        asns.dedup();
        let as_names = asns.into_iter().filter_map(|asn| Some((asn, self.lookup.as_name(asn)?.to_owned())));
        let summary = Summary {
            boot_id,
            sequence,
            start,
            interval_s,
            observed_ms: observed_ms.min(interval_s * 1000),
            partial,
            location_id: self.location.id,
            location: self.location.name.clone(),
            server_id,
            server,
            anycasts: BTreeMap::from_iter(anycast_ids.into_iter().zip(anycasts).filter(|(id, _)| *id != 0)),
            distinct_clients,
            folded_queries,
            max_documents: self.storage.max_documents_per_window,
            stats,
        };
        Part { summary, facts, as_names: as_names.collect() }
    }
}
