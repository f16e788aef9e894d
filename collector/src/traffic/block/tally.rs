//! Adding tallies up, and their blocks.

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::database::envelope::{BlockKind, Content, DamagedBlock, Writer};
use crate::model::{Family, Tally};

/// The label under which the rarest codes are summed when there are too many.
pub const OTHER_LABEL: &str = "other";
const MAX_LABELS: usize = 1_000;

/// Tallies of one family that are being added up.
#[derive(Debug, Default)]
pub struct Tallies {
    by_label: HashMap<Box<str>, HashMap<(u16, u16), u64>>,
}

impl Tallies {
    pub fn add(&mut self, Tally { label, location, server, count }: Tally<'_>) {
        let places = match self.by_label.get_mut(label) {
            Some(places) => places,
            None => self.by_label.entry(label.into()).or_default(),
        };
        let total = places.entry((location, server)).or_default();
        *total = total.saturating_add(count);
    }

    pub fn len(&self) -> usize {
        self.by_label.values().map(HashMap::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.by_label.is_empty()
    }

    /// Bounds the memory of a sum that is still growing. Usual traffic never comes near the limit.
    pub fn bound_if_large(&mut self, family: Family) {
        if self.by_label.len() > 20 * MAX_LABELS {
            self.bound(family);
        }
    }

    /// Keeps the busiest labels. The other names are dropped; other codes are summed under one label.
    pub fn bound(&mut self, family: Family) {
        if self.by_label.len() <= MAX_LABELS {
            return;
        }
        let mut labels: Vec<_> = std::mem::take(&mut self.by_label).into_iter().collect();
        labels.sort_by_cached_key(|(label, places)| {
            (Reverse(places.values().fold(0u64, |sum, count| sum.saturating_add(*count))), label.clone())
        });
        let rare = labels.split_off(MAX_LABELS - 1);
        self.by_label = labels.into_iter().collect();
        if family != Family::Names {
            for ((location, server), count) in rare.into_iter().flat_map(|(_, places)| places) {
                self.add(Tally { label: OTHER_LABEL, location, server, count });
            }
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::new(BlockKind::Tallies, 1024);
        for (label, places) in &self.by_label {
            out.text(label);
            out.number(places.len() as u64);
            let mut places: Vec<_> = places.iter().collect();
            places.sort_unstable();
            for (&(location, server), &count) in places {
                out.number(location);
                out.number(server);
                out.number(count);
            }
        }
        out.finish()
    }
}

pub fn for_each_tally(block: &[u8], mut visit: impl FnMut(Tally<'_>)) -> Result<(), DamagedBlock> {
    let content = Content::of(BlockKind::Tallies, block)?;
    let mut input = content.reader();
    while !input.is_empty() {
        let label = input.text()?;
        for _ in 0..input.number::<u64>()? {
            visit(Tally {
                label,
                location: input.number()?,
                server: input.number()?,
                count: input.number()?,
            });
        }
    }
    Ok(())
}
