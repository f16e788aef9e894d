//! Adding up facts whose keys have neither a client nor an ASN. Those are few, and short enough to hash
//! without leaving the registers.

use foldhash::HashMap;

use super::{FactBlocks, Read};
use crate::database::envelope::DamagedBlock;
use crate::model::{Additive, Key, Keyed};

/// The facts of several blocks, each key once, in no order.
#[derive(Debug, Default)]
pub(crate) struct CoarseFacts<S> {
    facts: Vec<Keyed<S>>,
    indexes: HashMap<u128, usize>,
}

impl<S: Additive> CoarseFacts<S> {
    /// `keep` gives the key that a fact counts under, if it is wanted. Its client and ASN are dropped.
    #[inline]
    pub fn add_block(
        &mut self,
        blocks: FactBlocks<'_>,
        keep: impl Fn(&Key) -> Option<Key>,
    ) -> Result<Read, DamagedBlock> {
        let Self { facts, indexes } = self;
        blocks.for_each(|key, sums: &S| {
            let Some(Key { country, location, server, anycast, rtt_band, .. }) = keep(key) else { return };
            let ids = [country, location, server, anycast, rtt_band.into()];
            let packed = ids.into_iter().fold(0, |packed, id| packed << u16::BITS | u128::from(id));
            if let Some(&index) = indexes.get(&packed) {
                return facts[index].sums.add(sums);
            }
            indexes.insert(packed, facts.len());
            let key = Key { country, location, server, anycast, rtt_band, ..Key::default() };
            facts.push(Keyed { key, sums: *sums });
        })
    }

    pub fn facts(&self) -> &[Keyed<S>] {
        &self.facts
    }

    pub fn clear(&mut self) {
        self.facts.clear();
        self.indexes.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::super::encode_facts;
    use super::*;
    use crate::model::{Fact, Sums};

    #[test]
    fn keys_that_differ_in_any_field_but_the_asn_stay_apart() {
        let fact = |bits: u32| {
            let id = |position: u32| if bits >> position & 1 == 1 { u16::MAX } else { 0 };
            let (country, location, server, anycast, rtt_band) = (id(0), id(1), id(2), id(3), id(4) as u8);
            let key = Key { asn: bits >> 5, country, location, server, anycast, rtt_band, ..Key::default() };
            let mut fact = Fact { key, ..Fact::default() };
            fact.sums.counts.queries = 1;
            fact
        };
        let block = encode_facts(&Vec::from_iter((0..4 * 32).map(fact)));
        let (block, mut coarse) =
            (FactBlocks { facts: &block, answers: None }, CoarseFacts::<Sums>::default());
        coarse.add_block(block, |&key| Some(key)).unwrap();
        coarse.clear();
        for _ in 0..2 {
            coarse.add_block(block, |&key| (key.asn != 3).then_some(key)).unwrap();
        }
        let listed = Vec::from_iter(coarse.facts().iter().map(|fact| (fact.key, fact.sums.counts.queries)));
        assert_eq!(listed, Vec::from_iter((0..32).map(|bits| (fact(bits).key, 6))));
    }
}
