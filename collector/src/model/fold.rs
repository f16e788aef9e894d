//! Bounding a set of facts without changing its sums.

use std::cmp::Reverse;

use catchment_protocol::window::Counts;

use super::{Additive, Client, Fact, Key, Keyed, KeyedSet};

/// Brings facts down to `cap` if there are more, and returns the queries that lost their client.
///
/// The smallest clients fold into rows by ASN and country, which get at least half of the room. If that
/// is not enough, the smallest of those lose their ASN, and then their country. Facts of one size share
/// one fate, so a flood of one-query addresses goes whole and the result does not depend on the order.
pub fn fold(facts: &mut Vec<Fact>, cap: usize) -> u64 {
    as_keyed(facts, |facts| fold_keyed(facts, cap))
}

fn as_keyed<T>(facts: &mut Vec<Fact>, change: impl FnOnce(&mut Vec<Keyed>) -> T) -> T {
    let mut keyed = Vec::from_iter(std::mem::take(facts).into_iter().map(Keyed::from));
    let outcome = change(&mut keyed);
    *facts = keyed.into_iter().map(Fact::from).collect();
    outcome
}

/// The same as [`fold`]. Answers go where their queries go.
pub(crate) fn fold_keyed<S: Additive>(facts: &mut Vec<Keyed<S>>, cap: usize) -> u64 {
    if facts.len() <= cap {
        return 0;
    }
    let folded_queries =
        fold_smallest(facts, cap / 2, |key| key.client.is_kept(), |key| key.client = Client::default());
    let has_asn = |key: &Key| !key.client.is_kept() && key.asn != 0;
    if facts.len() > cap {
        let clients = facts.iter().filter(|fact| fact.key.client.is_kept()).count();
        fold_smallest(facts, (cap - clients) / 2, has_asn, |key| key.asn = 0);
    }
    if facts.len() > cap {
        let has_country = |key: &Key| !key.client.is_kept() && key.asn == 0;
        fold_smallest(facts, cap / 8, has_country, |key| (key.country, key.rtt_band) = (0, 0));
    }
    folded_queries
}

// A finished handshake shows that an address is not forged, so it counts towards keeping the row.
#[inline]
pub(crate) fn size(counts: &Counts) -> u64 {
    counts.queries.saturating_add(counts.rtt.samples)
}

/// The size up to which facts must fold so that at most `keep` stay, if any must.
pub(crate) fn largest_folded(mut sizes: Vec<u64>, keep: usize) -> Option<u64> {
    let below = sizes.len().checked_sub(keep + 1)?;
    Some(*sizes.select_nth_unstable(below).1)
}

fn fold_smallest<S: Additive>(
    facts: &mut Vec<Keyed<S>>,
    keep: usize,
    foldable: impl Fn(&Key) -> bool,
    blur: impl Fn(&mut Key),
) -> u64 {
    let sizes = facts.iter().filter(|fact| foldable(&fact.key)).map(|fact| size(&fact.sums.traffic().counts));
    let Some(largest_folded) = largest_folded(sizes.collect(), keep) else { return 0 };
    let mut folded_queries = 0u64;
    let mut set = KeyedSet::default();
    for mut fact in facts.drain(..) {
        if foldable(&fact.key) && size(&fact.sums.traffic().counts) <= largest_folded {
            blur(&mut fact.key);
            folded_queries = folded_queries.saturating_add(fact.sums.traffic().counts.queries);
        }
        set.add(fact.key, &fact.sums);
    }
    *facts = set.into_facts();
    folded_queries
}

/// Drops all but the `keep` largest facts.
pub fn keep_largest(facts: &mut Vec<Fact>, keep: usize) {
    as_keyed(facts, |facts| keep_largest_keyed(facts, keep));
}

pub(crate) fn keep_largest_keyed<S: Additive>(facts: &mut Vec<Keyed<S>>, keep: usize) {
    if facts.len() > keep {
        facts
            .select_nth_unstable_by_key(keep, |fact| (Reverse(fact.sums.traffic().counts.queries), fact.key));
        facts.truncate(keep);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use catchment_protocol::window::Source;

    use super::*;

    fn flood(networks: u32) -> Vec<Fact> {
        let fact = |number: u32| {
            let mut fact = Fact::default();
            fact.key.client = Source::Client(Ipv4Addr::from_bits(number).into()).into();
            (fact.key.asn, fact.key.country) = (1 + number % networks, 1 + (number % networks % 200) as u16);
            fact.sums.counts.queries = if number < 10 { 500 } else { 1 };
            fact
        };
        (0..10_000).map(fact).collect()
    }

    fn queries(facts: &[Fact], wanted: impl Fn(&Key) -> bool) -> u64 {
        facts.iter().filter(|fact| wanted(&fact.key)).map(|fact| fact.sums.counts.queries).sum()
    }

    #[test]
    fn a_flood_folds_by_network_and_busy_clients_stay() {
        let mut facts = flood(20);
        assert_eq!(fold(&mut facts, 100), 9_990);
        assert_eq!(facts.len(), 10 + 20);
        assert_eq!(queries(&facts, |key| key.client.is_kept()), 5_000);
        assert_eq!(queries(&facts, |key| key.asn == 1), 500 + 499);
    }

    #[test]
    fn the_cap_and_the_total_hold_however_many_networks_flood() {
        for cap in [40, 500, 9_999, 10_000] {
            let mut facts = flood(5_000);
            fold(&mut facts, cap);
            assert!(facts.len() <= cap);
            assert_eq!(queries(&facts, |_| true), 14_990);
        }
    }
}
