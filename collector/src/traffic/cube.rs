//! The rollups: which parts of the key each keeps, and at which resolutions.

use crate::model::{AnsweredFact, Fields, Key, fold_keyed, keep_largest_keyed};
use crate::time::{DAY_S, HOUR_S, MINUTE_S};

/// The length of a bucket at each level. Ten minutes keeps the ragged ends of a range cheap to read.
pub const LEVELS_S: [i64; 4] = [MINUTE_S, 10 * MINUTE_S, HOUR_S, DAY_S];
pub(super) const MINUTE_LEVEL: u8 = 0;
pub(super) const TEN_MINUTE_LEVEL: u8 = 1;
pub const HOUR_LEVEL: u8 = 2;
pub const DAY_LEVEL: u8 = 3;

/// The stored number of the rollup of tallies, whose shards are the families.
pub(super) const TALLIES: u8 = 0;

/// A segment's stored shard number is its shard plus this many times its slice. Slice 0 is a whole shard.
pub(super) const SLICE_STEP: u16 = 64;
const SLICES: u16 = 15;

const MAX_SEGMENT_ROWS: usize = 200_000;
const LEADERS_KEPT: usize = 4_000;

/// A rollup of facts. Each but `Leaders` has the same totals. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cube {
    Servers = 1,
    Countries = 2,
    Latency = 3,
    Routes = 4,
    Networks = 5,
    Clients = 6,
    /// The busiest clients of each bucket.
    Leaders = 7,
}

impl Cube {
    /// Smallest first, with `Leaders` last.
    pub const ALL: [Self; 7] = [
        Self::Servers,
        Self::Countries,
        Self::Latency,
        Self::Routes,
        Self::Networks,
        Self::Clients,
        Self::Leaders,
    ];

    /// The smallest rollup that can answer for these fields.
    pub fn with(fields: Fields) -> Self {
        Self::ALL.into_iter().find(|cube| cube.fields().contains(fields)).unwrap_or(Self::Clients)
    }

    pub fn fields(self) -> Fields {
        let none = Fields::default();
        let countries = Fields { country: true, anycast: true, ..none };
        match self {
            Self::Servers => Fields { server: true, anycast: true, ..none },
            Self::Countries => countries,
            Self::Latency => Fields { rtt_band: true, ..countries },
            Self::Routes => Fields { asn: true, country: true, ..none },
            Self::Networks => Fields { asn: true, rtt_band: true, ..countries },
            Self::Clients => Fields { client: true, asn: true, server: true, rtt_band: true, ..countries },
            Self::Leaders => Fields { client: true, asn: true, country: true, ..none },
        }
    }

    /// Client detail goes no coarser than hours, and ages out by itself.
    pub fn top_level(self) -> u8 {
        if self.fields().client { HOUR_LEVEL } else { DAY_LEVEL }
    }

    pub fn shards(self) -> u8 {
        match self {
            Self::Routes => 4,
            Self::Networks => 16,
            Self::Clients => 64,
            _ => 1,
        }
    }

    /// Where a key is stored, by its ASN or by its client's /24 or /48. Folding leaves a fact in the
    /// shard that it had, so an unknown ASN or client can be in any.
    #[inline]
    pub fn shard(self, key: &Key) -> u8 {
        let by_network = u64::from(key.asn);
        let bits = if self == Self::Clients && key.client.is_kept() {
            key.client.network_bits()
        } else {
            by_network
        };
        (bits.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8 & (self.shards() - 1)
    }

    /// From this level up, a large shard is cut into slices, so that a filter can pass most of it by.
    pub(super) fn sliced_from(self) -> Option<u8> {
        match self {
            Self::Networks => Some(TEN_MINUTE_LEVEL),
            Self::Clients => Some(HOUR_LEVEL),
            _ => None,
        }
    }

    /// The slice of a key: by its server in client detail, and otherwise by its anycast.
    pub(super) fn slice(self, key: &Key) -> u16 {
        1 + if self == Self::Clients { key.server } else { key.anycast } % SLICES
    }

    /// The most facts that a segment holds.
    pub(super) fn max_rows(self) -> usize {
        if self == Self::Leaders { LEADERS_KEPT } else { MAX_SEGMENT_ROWS }
    }

    pub(super) fn bound(self, facts: &mut Vec<AnsweredFact>) {
        if self == Self::Leaders {
            facts.retain(|fact| fact.key.client.is_kept());
            keep_largest_keyed(facts, self.max_rows());
        } else if self.fields().asn {
            fold_keyed(facts, self.max_rows());
        }
    }
}
