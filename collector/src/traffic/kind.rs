//! Every kind of rollup: of tallies, facts, zones and samples.

use super::cube::{Cube, DAY_LEVEL, HOUR_LEVEL, TALLIES};
use crate::model::ZonePlace;

/// The stored number of the rollup of samples.
pub(super) const SAMPLES: u8 = 11;
/// The most samples of the whole fleet in a bucket of each level. That is 9.5 million for a day.
pub(super) const MAX_SAMPLES: [usize; 4] = [5_000, 10_000, 30_000, 150_000];
/// Samples hold whole names, so no setting keeps them longer.
pub(crate) const SAMPLE_DAYS: u16 = 7;
/// Where the zones of a window or of a segment take more than this in memory, the smallest fold.
pub(crate) const MAX_ZONE_BYTES: usize = 32 << 20;

/// A rollup of zones. Each has the same totals. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ZoneCube {
    /// All zones together.
    Places = 8,
    /// Each zone by transport, for the whole fleet.
    Zones = 9,
    Detail = 10,
}

impl ZoneCube {
    pub const ALL: [Self; 3] = [Self::Places, Self::Zones, Self::Detail];

    pub fn project(self, zone: &str, place: ZonePlace) -> (&str, ZonePlace) {
        match self {
            Self::Places => ("", place),
            Self::Zones => (zone, ZonePlace { transport: place.transport, ..ZonePlace::default() }),
            Self::Detail => (zone, place),
        }
    }

    /// Folding leaves a row in the shard that it had. The hash is FNV-1a, and must never change.
    pub fn shard(self, zone: &str) -> u16 {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        if self == Self::Detail { (zone.bytes().fold(0x811c_9dc5, step) >> 8) as u16 % 16 } else { 0 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rollup {
    Tallies,
    Facts(Cube),
    Zones(ZoneCube),
    Samples,
}

impl Rollup {
    pub fn all() -> impl Iterator<Item = Self> {
        let cubes = Cube::ALL.map(Self::Facts).into_iter().chain(ZoneCube::ALL.map(Self::Zones));
        [Self::Tallies].into_iter().chain(cubes).chain([Self::Samples])
    }

    pub fn number(self) -> u8 {
        match self {
            Self::Tallies => TALLIES,
            Self::Facts(cube) => cube as u8,
            Self::Zones(cube) => cube as u8,
            Self::Samples => SAMPLES,
        }
    }

    pub fn numbered(number: i64) -> Option<Self> {
        Self::all().find(|rollup| i64::from(rollup.number()) == number)
    }

    pub fn top_level(self) -> u8 {
        if let Self::Facts(cube) = self { cube.top_level() } else { DAY_LEVEL }
    }

    /// The level that this one is added to. Ten minutes of clients would take most of what the minutes do.
    pub fn level_above(self, level: u8) -> u8 {
        if self == Self::Facts(Cube::Clients) { HOUR_LEVEL } else { level + 1 }
    }

    /// Whether it ages with the clients, and not with the totals.
    pub fn names_clients(self) -> bool {
        self == Self::Samples || matches!(self, Self::Facts(cube) if cube.fields().client)
    }
}
