//! Turning a probe's window into the part that is stored. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use catchment_protocol::page::BootId;
use catchment_protocol::window::{Row, Window};

use super::StorageSettings;
use super::estimates::Estimates;
use crate::control::fleet::Location;
use crate::enrich::{Lookup, Privacy};
use crate::model::{
    Client, Fact, FactSet, Key, Part, Summary, Sums, fold, keep_largest, largest_folded, size,
};

/// A valid window that is not stored yet, with the ids of its names.
pub(super) struct Arrival {
    pub boot_id: BootId,
    pub server_id: u16,
    pub server: String,
    /// By position in the window's `anycasts`. Labels that no row uses have id 0, and folded ones share an id.
    pub anycast_ids: Vec<u16>,
    pub window: Window,
}

/// A row that loses its client, in a form that is quick to sort.
struct Small {
    /// ASN, country and anycast.
    route: u64,
    /// 0 without an estimate.
    rtt_band: u8,
    position: u32,
    weighted_us: u64,
}

impl Small {
    #[inline]
    fn place(&self) -> (u64, u8) {
        (self.route, self.rtt_band)
    }

    /// The fact of rows that have one place.
    fn sum(group: &[Self], rows: &[Row], server: Key) -> Fact {
        let (route, rtt_band) = group[0].place();
        let (asn, country, anycast) = ((route >> 32) as u32, (route >> 16) as u16, route as u16);
        let mut sums = Sums::default();
        for small in group {
            let counts = rows[small.position as usize].counts;
            let covered_queries = if rtt_band == 0 { 0 } else { counts.queries };
            sums.merge(&Sums { counts, covered_queries, weighted_us: small.weighted_us });
        }
        Fact { key: Key { client: Client::default(), asn, country, anycast, rtt_band, ..server }, sums }
    }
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

    /// The size up to which `fold` would take a row's client. Knowing it beforehand spares a flood's rows
    /// from becoming facts one by one. With privacy, sizes are not known until rows have been joined.
    fn largest_folded(&self, rows: &[Row]) -> Option<u64> {
        let cap = self.storage.max_rows_per_window;
        if rows.len() <= cap || self.privacy.is_on() {
            return None;
        }
        let clients = rows.iter().filter(|row| row.source.address().is_some());
        largest_folded(clients.map(|row| size(&row.counts)).collect(), cap / 2)
    }

    /// The window's facts within the cap, and the queries that lost their client for it.
    fn facts(&mut self, arrival: &Arrival, estimates: &Estimates, overlay: &Estimates) -> (Vec<Fact>, u64) {
        let rows = &arrival.window.rows;
        let networks = self.lookup.networks(rows.iter().map(|row| row.source.address()));
        let largest_folded = self.largest_folded(rows);
        let (mut facts, mut small, mut folded_queries) = (Vec::new(), Vec::new(), 0);
        if largest_folded.is_some() {
            small.reserve(rows.len())
        } else {
            facts.reserve(rows.len())
        }
        for ((row, network), position) in rows.iter().zip(networks).zip(0..) {
            let Fact { mut key, mut sums } = self.fact(arrival, row);
            key.server = arrival.server_id;
            key.asn = network.asn.unwrap_or(0);
            key.country = network.country.map_or(0, |country| country.to_bits());
            let estimate = estimates.estimate(overlay, arrival.window.start, &key);
            if let Some(estimate) = estimate.filter(|_| row.counts.queries > 0) {
                key.rtt_band = Key::rtt_band_of(estimate.mean_us());
                sums.covered_queries = row.counts.queries;
                sums.weighted_us = estimate.weigh_us(row.counts.queries);
            }
            if largest_folded.is_some_and(|largest| !key.client.is_kept() || size(&row.counts) <= largest) {
                folded_queries += if key.client.is_kept() { row.counts.queries } else { 0 };
                let route = u64::from(key.asn) << 32 | u64::from(key.country) << 16 | u64::from(key.anycast);
                small.push(Small { route, rtt_band: key.rtt_band, position, weighted_us: sums.weighted_us });
            } else {
                facts.push(Fact { key, sums });
            }
        }
        small.sort_unstable_by_key(Small::place);
        let place = Key { location: self.location.id, server: arrival.server_id, ..Key::default() };
        let groups = small.chunk_by(|one, other| one.place() == other.place());
        facts.extend(groups.map(|group| Small::sum(group, rows, place)));
        let used_ids = || arrival.anycast_ids.iter().filter(|&&id| id != 0);
        if self.privacy.is_on() || BTreeSet::from_iter(used_ids()).len() < used_ids().count() {
            facts = FactSet::from_iter(facts).into_facts();
        }
        folded_queries += fold(&mut facts, self.storage.max_rows_per_window);
        (facts, folded_queries)
    }

    pub fn part(&mut self, arrival: Arrival, estimates: &Estimates, overlay: &Estimates) -> Part {
        let (mut facts, folded_queries) = self.facts(&arrival, estimates, overlay);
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

#[cfg(test)]
mod tests;
