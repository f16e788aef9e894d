//! Adding up sorted blocks without hashing. The same keys come hour after hour, and walking two sorted
//! lists side by side costs a fraction of looking each key up.

use std::cmp::Ordering;

use super::{FactBlocks, Read};
use crate::database::envelope::DamagedBlock;
use crate::model::{Additive, Key, Keyed};

/// The facts of several blocks. If those are sorted, so are these, each key once. If not, a key may
/// stand more than once, and the sums are as right.
#[derive(Debug, Default)]
pub(crate) struct MergedFacts<S> {
    facts: Vec<Keyed<S>>,
    /// The keys that are new in the block being added, each with the index that it belongs before.
    fresh: Vec<(usize, Keyed<S>)>,
}

impl<S: Additive> MergedFacts<S> {
    /// `keep` gives the key that a fact counts under, if it is wanted. It should not change their order.
    #[inline]
    pub fn add_block(
        &mut self,
        blocks: FactBlocks<'_>,
        keep: impl Fn(&Key) -> Option<Key>,
    ) -> Result<Read, DamagedBlock> {
        let Self { facts, fresh } = self;
        fresh.clear();
        let mut at = 0;
        let read = blocks.for_each(|key, sums: &S| {
            let Some(key) = keep(key) else { return };
            let order = key.order();
            while let Some(known) = facts.get_mut(at) {
                match known.key.order().cmp(&order) {
                    Ordering::Less => at += 1,
                    Ordering::Equal => return known.sums.add(sums),
                    Ordering::Greater => break,
                }
            }
            match fresh.last_mut() {
                Some((_, last)) if last.key == key => last.sums.add(sums),
                _ => fresh.push((at, Keyed { key, sums: *sums })),
            }
        })?;
        let mut end = facts.len();
        facts.resize(end + fresh.len(), Keyed::default());
        for (before, &(at, fact)) in fresh.iter().enumerate().rev() {
            facts.copy_within(at..end, at + before + 1);
            facts[at + before] = fact;
            end = at;
        }
        Ok(read)
    }

    pub fn facts(&self) -> &[Keyed<S>] {
        &self.facts
    }

    pub fn clear(&mut self) {
        self.facts.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::Ipv4Addr;

    use catchment_protocol::window::Source;

    use super::super::encode_facts;
    use super::*;
    use crate::model::{Fact, Sums};

    /// Keys that differ in every field, in a scattered order, some of them shared between blocks.
    fn block(number: u32) -> Vec<Fact> {
        let fact = |row: u32| {
            let bits = (row + number * 37).wrapping_mul(0x9e37_79b9) >> 22;
            let bit = |position: u32| (bits >> position & 1) as u16;
            let key = Key {
                client: Source::Client(Ipv4Addr::from_bits(bits & 3).into()).into(),
                asn: bits >> 2 & 7,
                country: bit(5),
                location: bit(6),
                server: bit(7),
                anycast: bit(8),
                rtt_band: bit(9) as u8,
            };
            let mut fact = Fact { key, ..Fact::default() };
            fact.sums.counts.queries = u64::from(row + 1);
            fact
        };
        (0..50 * (number % 7)).map(fact).collect()
    }

    fn totals<'a>(facts: impl IntoIterator<Item = &'a Fact>) -> Vec<(Key, u64)> {
        let mut totals = BTreeMap::new();
        facts.into_iter().for_each(|fact| *totals.entry(fact.key).or_default() += fact.sums.counts.queries);
        totals.into_iter().collect()
    }

    fn merged(blocks: &[Vec<Fact>]) -> Vec<Fact> {
        let mut merged = MergedFacts::<Sums>::default();
        for block in blocks {
            let blocks = FactBlocks { facts: &encode_facts(block), answers: None };
            merged.add_block(blocks, |&key| (key.asn != 3).then_some(key)).unwrap();
        }
        merged.facts.into_iter().map(Fact::from).collect()
    }

    #[test]
    fn any_blocks_keep_their_sums_and_sorted_ones_give_each_key_once() {
        let mut blocks: Vec<_> = (0..20).map(block).collect();
        let wanted = |blocks: &[Vec<Fact>]| totals(blocks.iter().flatten().filter(|fact| fact.key.asn != 3));
        assert_eq!(totals(&merged(&blocks)), wanted(&blocks));

        for block in &mut blocks {
            block.extend_from_within(..block.len() / 2);
            block.sort_by_key(|fact| fact.key);
        }
        let listed = Vec::from_iter(merged(&blocks).iter().map(|fact| (fact.key, fact.sums.counts.queries)));
        assert_eq!(listed, wanted(&blocks));
    }
}
