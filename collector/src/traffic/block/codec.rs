//! Facts as bytes. Each fact says which fields of its key differ from the one before, so sorted facts
//! take little room.

use catchment_protocol::window::Rtt;

use crate::database::envelope::{BlockKind, Content, DamagedBlock, Reader, Writer};
use crate::model::{Fact, IPV6_PREFIX, Key, Sums};

const CLIENT: u8 = 1;
const ASN: u8 = 1 << 1;
const COUNTRY: u8 = 1 << 2;
const LOCATION: u8 = 1 << 3;
const SERVER: u8 = 1 << 4;
const ANYCAST: u8 = 1 << 5;
const RTT_BAND: u8 = 1 << 6;
const HAS_TCP: u8 = 1 << 7;

// The two low bits of the query count tell how many of the queries have an estimate.
const NONE_COVERED: u64 = 0;
const ALL_COVERED: u64 = 1;
const SOME_COVERED: u64 = 2;

/// Encodes facts in the order given.
pub fn encode_facts(facts: &[Fact]) -> Vec<u8> {
    let mut out = Writer::new(BlockKind::Facts, facts.len() * 12);
    let mut last = Key::default();
    for fact in facts {
        write_key(&mut out, &fact.key, &last, has_tcp(&fact.sums));
        write_sums(&mut out, &fact.sums);
        last = fact.key;
    }
    out.finish()
}

fn has_tcp(sums: &Sums) -> bool {
    sums.counts.tcp_queries > 0 || sums.counts.rtt.samples > 0
}

#[inline]
fn write_key(out: &mut Writer, key: &Key, last: &Key, has_tcp: bool) {
    let fields = [
        (ASN, key.asn, last.asn),
        (COUNTRY, key.country.into(), last.country.into()),
        (LOCATION, key.location.into(), last.location.into()),
        (SERVER, key.server.into(), last.server.into()),
        (ANYCAST, key.anycast.into(), last.anycast.into()),
        (RTT_BAND, key.rtt_band.into(), last.rtt_band.into()),
    ];
    let mut flags = if has_tcp { HAS_TCP } else { 0 } | if key.client == last.client { 0 } else { CLIENT };
    for (flag, value, before) in fields {
        flags |= if value == before { 0 } else { flag };
    }
    out.byte(flags);
    if flags & CLIENT != 0 {
        out.byte(key.client.kind);
        out.number(key.client.high.wrapping_sub(last.client.high));
        if key.client.kind >= IPV6_PREFIX {
            out.number(key.client.low);
        }
    }
    for (flag, value, before) in fields {
        match flags & flag {
            0 => {}
            // Without clients, facts are sorted by ASN.
            ASN if !key.client.is_kept() => out.number(value.wrapping_sub(before)),
            _ => out.number(value),
        }
    }
}

#[inline]
fn write_sums(out: &mut Writer, sums: &Sums) {
    let Sums { counts, covered_queries, weighted_us } = *sums;
    let coverage = match covered_queries {
        0 => NONE_COVERED,
        covered if covered == counts.queries => ALL_COVERED,
        _ => SOME_COVERED,
    };
    out.number(counts.queries.min(u64::MAX >> 2) << 2 | coverage);
    if coverage == SOME_COVERED {
        out.number(covered_queries);
    }
    if coverage != NONE_COVERED {
        out.number(weighted_us);
    }
    if has_tcp(sums) {
        out.number(counts.tcp_queries);
        out.number(counts.rtt.samples);
        out.number(counts.rtt.sum_us);
        if counts.rtt.samples > 1 {
            out.number(counts.rtt.min_us);
            out.number(counts.rtt.max_us);
        }
    }
}

/// Calls `visit` with each fact of a block, in the order in which they were encoded.
#[inline]
pub fn for_each_fact(block: &[u8], mut visit: impl FnMut(&Key, &Sums)) -> Result<(), DamagedBlock> {
    let content = Content::of(BlockKind::Facts, block)?;
    let mut input = content.reader();
    let mut key = Key::default();
    while !input.is_empty() {
        let flags = input.byte()?;
        read_key(&mut input, flags, &mut key)?;
        visit(&key, &read_sums(&mut input, flags)?);
    }
    Ok(())
}

pub fn decode_facts(block: &[u8]) -> Result<Vec<Fact>, DamagedBlock> {
    let mut facts = Vec::new();
    for_each_fact(block, |&key, &sums| facts.push(Fact { key, sums }))?;
    Ok(facts)
}

#[inline(always)]
fn read_key(input: &mut Reader<'_>, flags: u8, key: &mut Key) -> Result<(), DamagedBlock> {
    if flags & CLIENT != 0 {
        key.client.kind = input.byte()?;
        key.client.high = key.client.high.wrapping_add(input.number()?);
        key.client.low = if key.client.kind >= IPV6_PREFIX { input.number()? } else { 0 };
    }
    if flags & ASN != 0 {
        key.asn = if key.client.is_kept() { input.number()? } else { key.asn.wrapping_add(input.number()?) };
    }
    let fields = [
        (COUNTRY, &mut key.country),
        (LOCATION, &mut key.location),
        (SERVER, &mut key.server),
        (ANYCAST, &mut key.anycast),
    ];
    for (flag, field) in fields {
        if flags & flag != 0 {
            *field = input.number()?;
        }
    }
    if flags & RTT_BAND != 0 {
        key.rtt_band = input.number()?;
    }
    Ok(())
}

#[inline(always)]
fn read_sums(input: &mut Reader<'_>, flags: u8) -> Result<Sums, DamagedBlock> {
    let mut sums = Sums::default();
    let first: u64 = input.number()?;
    sums.counts.queries = first >> 2;
    if first & 3 != NONE_COVERED {
        sums.covered_queries = if first & 3 == ALL_COVERED { first >> 2 } else { input.number()? };
        sums.weighted_us = input.number()?;
    }
    if flags & HAS_TCP != 0 {
        sums.counts.tcp_queries = input.number()?;
        let (samples, sum_us) = (input.number()?, input.number()?);
        let (min_us, max_us) =
            if samples > 1 { (input.number()?, input.number()?) } else { (sum_us as u32, sum_us as u32) };
        sums.counts.rtt = Rtt { samples, sum_us, min_us, max_us };
    }
    Ok(sums)
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use catchment_protocol::window::Source;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::model::Client;

    fn any_fact(random: &mut ChaCha8Rng) -> Fact {
        let address: IpAddr = match random.random() {
            true => Ipv4Addr::from_bits(random.random()).into(),
            false => Ipv6Addr::from_bits(random.random()).into(),
        };
        let sources = [Source::Client(address), Source::prefix(address, random.random()), Source::Overflow];
        let source = sources[random.random_range(0..3)];
        assert_eq!(Client::from(source).source(), source);
        let mut small = || [0, 1, 300, u16::MAX][random.random_range(0..4)];
        let key = Key {
            client: source.into(),
            asn: u32::from(small()) * 65_537,
            country: small(),
            location: small(),
            server: small(),
            anycast: small(),
            rtt_band: small() as u8,
        };
        let mut sums = Sums { covered_queries: small().into(), ..Sums::default() };
        sums.counts.queries = sums.covered_queries + u64::from(small());
        sums.counts.tcp_queries = small().into();
        sums.weighted_us = sums.covered_queries * 20_000;
        for _ in 0..random.random_range(0..3) {
            sums.counts.rtt.merge(&Rtt::sample(random.random_range(0..Rtt::MAX_US)));
        }
        Fact { key, sums }
    }

    #[test]
    fn any_facts_come_back_unchanged() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let facts: Vec<_> = (0..5_000).map(|_| any_fact(&mut random)).collect();
        assert_eq!(decode_facts(&encode_facts(&facts)).unwrap(), facts);
    }

    #[test]
    fn a_changed_bit_never_gives_other_facts() {
        let mut random = ChaCha8Rng::seed_from_u64(2);
        let facts: Vec<_> = (0..20).map(|_| any_fact(&mut random)).collect();
        let block = encode_facts(&facts);
        for position in 0..block.len() {
            let mut damaged = block.clone();
            damaged[position] ^= 4;
            assert!(
                decode_facts(&damaged).is_ok_and(|read| read == facts) || decode_facts(&damaged).is_err()
            );
        }
    }
}
