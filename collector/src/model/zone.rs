//! The exact counts of zones, and adding them up within bounds.

use std::cmp::Reverse;

use catchment_protocol::window::{ResponseTimes, Transport, ZoneRow};
use catchment_protocol::zone::{FOLDED, OTHER};
use foldhash::HashMap;

use super::codes::OTHER_TYPES;

/// The start of each band in microseconds, and its name. Each is also the start of one of the probe's buckets.
pub(crate) const RESPONSE_TIME_BANDS: [(u32, &str); 5] = [
    (0, "under_1ms"),
    (1_024, "from_1ms"),
    (10_240, "from_10ms"),
    (98_304, "from_100ms"),
    (1_048_576, "from_1s"),
];

/// The most query types that one row tells apart. Fewer than a hundred are in use.
const MAX_TYPES: usize = 256;
/// About what a row takes in memory before its codes, and what each code adds.
const ROW_BYTES: usize = 160;
const CODE_BYTES: usize = 16;

/// Counts by a code, in the order of the codes. None is zero.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Codes(Vec<(u16, u64)>);

impl Codes {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u16, u64)> {
        self.0.iter().copied()
    }

    pub fn get(&self, code: u16) -> u64 {
        self.0.binary_search_by_key(&code, |&(own, _)| own).map_or(0, |at| self.0[at].1)
    }

    pub fn total(&self) -> u64 {
        self.iter().fold(0, |total, (_, count)| total.saturating_add(count))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// No code that it has may be higher.
    #[inline]
    pub fn push(&mut self, code: u16, count: u64) {
        match self.0.last_mut() {
            Some((last, sum)) if *last == code => *sum = sum.saturating_add(count),
            _ if count > 0 => self.0.push((code, count)),
            _ => {}
        }
    }

    fn of(ascending: impl Iterator<Item = (u16, u64)>) -> Self {
        let mut codes = Self::default();
        ascending.for_each(|(code, count)| codes.push(code, count));
        codes
    }

    #[inline]
    fn merge(&mut self, other: &Self) {
        let mut at = 0;
        for (code, count) in other.iter() {
            while self.0.get(at).is_some_and(|&(own, _)| own < code) {
                at += 1;
            }
            match self.0.get_mut(at) {
                Some((own, sum)) if *own == code => *sum = sum.saturating_add(count),
                _ => self.0.insert(at, (code, count)),
            }
        }
    }

    /// Sums the rarest types under one code, if there are too many.
    fn bound_types(&mut self) {
        if self.0.len() > MAX_TYPES {
            self.0.sort_unstable_by_key(|&(code, count)| (Reverse(count), code));
            self.0[MAX_TYPES - 1..].iter_mut().for_each(|(code, _)| *code = OTHER_TYPES);
            self.0.sort_unstable();
            *self = Self::of(self.iter());
        }
    }
}

/// The number of the bucket that a response time is in. Each doubling has four.
fn bucket_of(time_us: u32) -> u16 {
    let shift = (time_us | 4).ilog2() - 2;
    (shift * 4 + (time_us >> shift)) as u16
}

fn bucket_start_us(bucket: u16) -> u32 {
    let shift = u32::from(bucket / 4).saturating_sub(1);
    (u32::from(bucket) - shift * 4).unbounded_shl(shift)
}

/// The start of the bucket that a response time is in.
pub(crate) fn time_bucket_start_us(time_us: u32) -> u32 {
    bucket_start_us(bucket_of(time_us))
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ZoneSums {
    pub queries: u64,
    pub responses: u64,
    pub response_bytes: u64,
    /// Queries by type. One without a question has none.
    pub qtypes: Codes,
    /// Responses by the header's four bits.
    pub rcodes: Codes,
    pub timed_responses: u64,
    pub time_sum_us: u64,
    pub time_buckets: Codes,
    /// Some of it was counted where no responses are seen, so all figures of responses are too low.
    pub is_partial: bool,
}

impl ZoneSums {
    /// The row must be valid.
    pub fn of(row: &ZoneRow, responses_unseen: bool) -> Self {
        let coded = |(&code, &count): (&u32, &u64)| (code as u16, count);
        let mut qtypes = Codes::of(row.qtypes.iter().map(coded));
        qtypes.bound_types();
        Self {
            queries: row.queries,
            responses: row.responses,
            response_bytes: row.response_bytes,
            qtypes,
            rcodes: Codes::of(row.rcodes.iter().map(coded)),
            timed_responses: row.times.timed,
            time_sum_us: row.times.sum_us,
            time_buckets: Codes::of(row.times.buckets.iter().map(|(&us, &count)| (bucket_of(us), count))),
            is_partial: responses_unseen,
        }
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.queries = self.queries.saturating_add(other.queries);
        self.responses = self.responses.saturating_add(other.responses);
        self.response_bytes = self.response_bytes.saturating_add(other.response_bytes);
        self.timed_responses = self.timed_responses.saturating_add(other.timed_responses);
        self.time_sum_us = self.time_sum_us.saturating_add(other.time_sum_us);
        self.is_partial |= other.is_partial;
        self.qtypes.merge(&other.qtypes);
        self.qtypes.bound_types();
        self.rcodes.merge(&other.rcodes);
        self.time_buckets.merge(&other.time_buckets);
    }

    pub fn response_times(&self) -> ResponseTimes {
        let mut times = ResponseTimes::default();
        (times.timed, times.sum_us) = (self.timed_responses, self.time_sum_us);
        times.buckets =
            self.time_buckets.iter().map(|(bucket, count)| (bucket_start_us(bucket), count)).collect();
        times
    }

    /// About what it takes in memory, with its key.
    #[inline]
    pub fn bytes(&self) -> usize {
        ROW_BYTES + CODE_BYTES * (self.qtypes.0.len() + self.rcodes.0.len() + self.time_buckets.0.len())
    }
}

/// Where a zone was asked. An id of 0 means that it is left out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ZonePlace {
    pub location: u16,
    pub server: u16,
    pub anycast: u16,
    pub transport: Transport,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ZoneFact {
    pub zone: Box<str>,
    pub place: ZonePlace,
    pub sums: ZoneSums,
}

type Places = HashMap<ZonePlace, ZoneSums>;

/// Zones that are being added up.
#[derive(Debug, Default)]
pub(crate) struct ZoneSet {
    zones: HashMap<Box<str>, Places>,
    bytes: usize,
}

impl ZoneSet {
    pub fn add(&mut self, zone: &str, place: ZonePlace, sums: &ZoneSums) {
        let places = match self.zones.get_mut(zone) {
            Some(places) => places,
            None => {
                self.bytes += ROW_BYTES + zone.len();
                self.zones.entry(zone.into()).or_default()
            }
        };
        let own = places.entry(place).or_insert_with(|| {
            self.bytes += ROW_BYTES;
            ZoneSums::default()
        });
        self.bytes -= own.bytes();
        own.merge(sums);
        self.bytes += own.bytes();
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Folds the smallest zones into one, until the others take at most this much.
    pub fn fold(&mut self, most_bytes: usize) {
        if self.bytes <= most_bytes {
            return;
        }
        let mut zones = Vec::from_iter(std::mem::take(self).zones);
        zones.sort_by_cached_key(|(zone, places)| {
            let queries = places.values().fold(0u64, |sum, sums| sum.saturating_add(sums.queries));
            (&**zone != OTHER, Reverse(queries), zone.clone())
        });
        let mut kept_bytes = 0;
        for (zone, places) in zones {
            kept_bytes += ROW_BYTES + zone.len() + places.values().map(ZoneSums::bytes).sum::<usize>();
            let zone = if kept_bytes <= most_bytes { &zone } else { FOLDED };
            places.iter().for_each(|(&place, sums)| self.add(zone, place, sums));
        }
    }

    pub fn row_count(&self) -> usize {
        self.zones.values().map(HashMap::len).sum()
    }

    /// By zone, and then by place.
    pub fn sorted(&self) -> Vec<(&str, Vec<(ZonePlace, &ZoneSums)>)> {
        let mut zones = Vec::from_iter(self.zones.iter().map(|(zone, places)| {
            let mut places = Vec::from_iter(places.iter().map(|(&place, sums)| (place, sums)));
            places.sort_unstable_by_key(|&(place, _)| place);
            (&**zone, places)
        }));
        zones.sort_unstable_by_key(|&(zone, _)| zone);
        zones
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_starts_where_the_probes_does() {
        let starts = (0..8).chain((1..22).flat_map(|shift| (4..8).map(move |quarter| quarter << shift)));
        for (bucket, start_us) in (0..).zip(starts) {
            assert_eq!((bucket_of(start_us), bucket_start_us(bucket)), (bucket, start_us));
            assert_eq!(bucket_of(bucket_start_us(bucket + 1) - 1), bucket);
        }
    }

    #[test]
    fn a_flood_of_zones_and_types_is_bounded_and_keeps_its_sums_and_its_largest() {
        let mut set = ZoneSet::default();
        for number in 1..=2_000 {
            let mut row = ZoneRow::default();
            (row.queries, row.qtypes) = (number.into(), [(number, number.into())].into());
            set.add(&format!("z{number}."), ZonePlace::default(), &ZoneSums::of(&row, false));
        }
        set.fold(10_000);
        let rows = Vec::from_iter(set.sorted().into_iter().map(|(zone, places)| (zone, places[0].1)));
        assert!(set.bytes() < 15_000 && rows[0].0 == FOLDED && rows.last().unwrap().0 == "z2000.");
        assert_eq!(rows.iter().map(|(_, sums)| sums.queries).sum::<u64>(), 2_001_000);
        assert_eq!((rows[0].1.qtypes.total(), rows[0].1.qtypes.iter().len()), (rows[0].1.queries, MAX_TYPES));
    }
}
