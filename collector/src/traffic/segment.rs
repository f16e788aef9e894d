//! Segments, the stored pieces of a rollup, and the sums that they are made from. No I/O.

use std::collections::BTreeMap;

use super::block::{
    FactBlocks, Read, Tallies, encode_answered, encode_samples, encode_zones, for_each_sample,
    for_each_tally, for_each_zone,
};
use super::cube::{Cube, SLICE_STEP};
use super::kind::{MAX_SAMPLES, MAX_ZONE_BYTES, Rollup};
use crate::database::envelope::DamagedBlock;
use crate::model::{AnsweredFact, AnsweredSums, Family, KeyedSet, SampleSet, ZoneSet, sort_facts};

/// The rows that may gather before a growing sum is folded.
const MAX_GATHERED_ROWS: usize = 400_000;
/// A row of a zone with the longest name and every code.
const MAX_ZONE_ROW_BYTES: usize = 8 << 10;
/// A smaller shard is read too quickly to be worth slicing.
const MIN_SLICED_ROWS: usize = 4_000;

/// Where a segment belongs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot {
    pub rollup: u8,
    pub level: u8,
    pub start: i64,
    pub shard: u16,
}

impl Slot {
    /// Whether there is a level above, which its new segments wait for.
    pub fn is_pending(self) -> bool {
        Rollup::numbered(self.rollup.into()).is_some_and(|rollup| self.level < rollup.top_level())
    }
}

pub(super) struct Segment {
    pub slot: Slot,
    pub is_pending: bool,
    pub row_count: usize,
    pub data: Vec<u8>,
    pub answers: Option<Vec<u8>>,
    pub replaces: Option<i64>,
}

pub(super) enum Sum {
    Facts(Cube, KeyedSet<AnsweredSums>),
    Tallies(Family, Tallies),
    Zones(ZoneSet),
    Samples(SampleSet),
}

impl Sum {
    pub fn empty(slot: Slot) -> Result<Self, DamagedBlock> {
        Ok(match Rollup::numbered(slot.rollup.into()).ok_or(DamagedBlock)? {
            Rollup::Facts(cube) => Self::Facts(cube, KeyedSet::default()),
            Rollup::Tallies => Self::Tallies(
                *Family::ALL.get(usize::from(slot.shard)).ok_or(DamagedBlock)?,
                Tallies::default(),
            ),
            Rollup::Zones(_) => Self::Zones(ZoneSet::default()),
            Rollup::Samples => {
                Self::Samples(SampleSet::new(*MAX_SAMPLES.get(usize::from(slot.level)).ok_or(DamagedBlock)?))
            }
        })
    }

    /// Whether it can take in this many more rows of parts and fold none.
    pub fn has_room_for(&self, rows: usize) -> bool {
        match self {
            Self::Facts(Cube::Clients, set) => set.len() + rows <= Cube::Clients.max_rows(),
            Self::Zones(zones) => zones.bytes() + rows * MAX_ZONE_ROW_BYTES <= MAX_ZONE_BYTES,
            _ => true,
        }
    }

    pub fn add_block(&mut self, data: &[u8], answers: Option<&[u8]>) -> Result<Read, DamagedBlock> {
        match self {
            Self::Facts(cube, set) => {
                let read = FactBlocks { facts: data, answers }.for_each(|&key, sums| set.add(key, sums))?;
                if set.len() > MAX_GATHERED_ROWS / 2 + cube.max_rows() {
                    let mut facts = std::mem::take(set).into_facts();
                    cube.bound(&mut facts);
                    *set = facts.into_iter().collect();
                }
                return Ok(read);
            }
            Self::Tallies(family, tallies) => {
                for_each_tally(data, |tally| tallies.add(tally))?;
                tallies.bound_if_large(*family);
            }
            Self::Zones(zones) => {
                for_each_zone(data, |zone, place, sums| zones.add(zone, place, sums))?;
                if zones.bytes() > 2 * MAX_ZONE_BYTES {
                    zones.fold(MAX_ZONE_BYTES);
                }
            }
            Self::Samples(samples) => for_each_sample(data, |sample| samples.add(sample.owned()))?,
        }
        Ok(Read::All)
    }

    /// One segment, or one for each slice.
    pub fn finish(self, slot: Slot) -> Vec<Segment> {
        let segment = |slice: u16, row_count, (data, answers)| {
            let slot = Slot { shard: slot.shard + slice * SLICE_STEP, ..slot };
            Segment { slot, is_pending: slot.is_pending(), row_count, data, answers, replaces: None }
        };
        match self {
            Self::Facts(cube, set) => {
                let mut facts = set.into_facts();
                cube.bound(&mut facts);
                sort_facts(&mut facts);
                if facts.len() < MIN_SLICED_ROWS || cube.sliced_from().is_none_or(|level| slot.level < level)
                {
                    return vec![segment(0, facts.len(), encode_answered(&facts))];
                }
                let mut slices = BTreeMap::<u16, Vec<AnsweredFact>>::new();
                facts
                    .into_iter()
                    .for_each(|fact| slices.entry(cube.slice(&fact.key)).or_default().push(fact));
                slices
                    .into_iter()
                    .map(|(slice, facts)| segment(slice, facts.len(), encode_answered(&facts)))
                    .collect()
            }
            Self::Tallies(family, mut tallies) => {
                tallies.bound(family);
                vec![segment(0, tallies.len(), (tallies.encode(), None))]
            }
            Self::Zones(mut zones) => {
                zones.fold(MAX_ZONE_BYTES);
                vec![segment(0, zones.row_count(), (encode_zones(&zones), None))]
            }
            Self::Samples(samples) => {
                let samples = samples.finish();
                vec![segment(0, samples.len(), (encode_samples(&samples), None))]
            }
        }
    }
}
