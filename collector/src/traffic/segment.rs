//! Segments, the stored pieces of a rollup, and the sums that they are made from. No I/O.

use std::collections::BTreeMap;

use super::block::{Tallies, encode_facts, for_each_fact, for_each_tally};
use super::cube::{Cube, DAY_LEVEL, SLICE_STEP, TALLIES};
use crate::database::envelope::DamagedBlock;
use crate::model::{Fact, FactSet, Family};

/// The rows that may gather before a growing sum is folded.
const MAX_GATHERED_ROWS: usize = 400_000;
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
    fn cube(self) -> Option<Cube> {
        Cube::ALL.into_iter().find(|&cube| cube as u8 == self.rollup)
    }

    /// Whether there is a level above, which its new segments wait for.
    pub fn is_pending(self) -> bool {
        self.level < self.cube().map_or(DAY_LEVEL, Cube::top_level)
    }
}

pub(super) struct Segment {
    pub slot: Slot,
    pub row_count: usize,
    pub data: Vec<u8>,
    pub replaces: Option<i64>,
}

pub(super) enum Sum {
    Facts(Cube, FactSet),
    Tallies(Family, Tallies),
}

impl Sum {
    pub fn empty(slot: Slot) -> Result<Self, DamagedBlock> {
        let family = Family::ALL.get(usize::from(slot.shard)).filter(|_| slot.rollup == TALLIES);
        match (slot.cube(), family) {
            (Some(cube), _) => Ok(Self::Facts(cube, FactSet::default())),
            (None, Some(&family)) => Ok(Self::Tallies(family, Tallies::default())),
            (None, None) => Err(DamagedBlock),
        }
    }

    pub fn add_block(&mut self, block: &[u8]) -> Result<(), DamagedBlock> {
        match self {
            Self::Facts(cube, set) => {
                for_each_fact(block, |&key, sums| set.add(key, sums))?;
                if set.len() > MAX_GATHERED_ROWS / 2 + cube.max_rows() {
                    let mut facts = std::mem::take(set).into_facts();
                    cube.bound(&mut facts);
                    *set = facts.into_iter().collect();
                }
            }
            Self::Tallies(family, tallies) => {
                for_each_tally(block, |tally| tallies.add(tally))?;
                tallies.bound_if_large(*family);
            }
        }
        Ok(())
    }

    /// One segment, or one for each slice.
    pub fn finish(self, slot: Slot) -> Vec<Segment> {
        let segment = |slice: u16, row_count, data| {
            let slot = Slot { shard: slot.shard + slice * SLICE_STEP, ..slot };
            Segment { slot, row_count, data, replaces: None }
        };
        match self {
            Self::Facts(cube, set) => {
                let mut facts = set.into_facts();
                cube.bound(&mut facts);
                facts.sort_unstable_by_key(|fact| fact.key);
                if facts.len() < MIN_SLICED_ROWS || cube.sliced_from().is_none_or(|level| slot.level < level)
                {
                    return vec![segment(0, facts.len(), encode_facts(&facts))];
                }
                let mut slices = BTreeMap::<u16, Vec<Fact>>::new();
                facts
                    .into_iter()
                    .for_each(|fact| slices.entry(cube.slice(&fact.key)).or_default().push(fact));
                slices
                    .into_iter()
                    .map(|(slice, facts)| segment(slice, facts.len(), encode_facts(&facts)))
                    .collect()
            }
            Self::Tallies(family, mut tallies) => {
                tallies.bound(family);
                vec![segment(0, tallies.len(), tallies.encode())]
            }
        }
    }
}
