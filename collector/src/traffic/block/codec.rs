//! Facts as columns. Like values stand together, so each column is compressed by its own statistics.

use catchment_protocol::window::Rtt;

use super::key::{FIRST_OWN_FLAG, KeyReader, KeyWriter};
use super::rows;
use crate::database::envelope::{BlockKind, Content, DamagedBlock, Reader, Writer, unzigzag, zigzag};
use crate::model::{Fact, Key, Sums};

const HAS_TCP: u8 = 1 << FIRST_OWN_FLAG;
/// The two highest flags tell how many of the queries have an estimate, and what the RTT band is.
const COVERAGE: u8 = 3 << 6;
const NONE_COVERED: u8 = 0;
/// The band is that of the mean estimate.
const ALL_COVERED: u8 = 1 << 6;
const ALL_COVERED_WITHOUT_BAND: u8 = 2 << 6;
const WRITTEN_OUT: u8 = 3 << 6;

const COLUMNS: usize = 8;

/// Encodes facts in the order given.
pub fn encode_facts(facts: &[Fact]) -> Vec<u8> {
    encode_keyed(facts.iter().map(|fact| (&fact.key, &fact.sums)))
}

pub(super) fn encode_keyed<'a>(facts: impl Iterator<Item = (&'a Key, &'a Sums)>) -> Vec<u8> {
    let (mut keys, mut columns, mut last_us) = (KeyWriter::default(), <[Writer; COLUMNS]>::default(), 0);
    let [queries, uncovered, bands, noise, means, remainders, tcp_counts, rtts] = &mut columns;
    for (key, &Sums { counts, covered_queries, weighted_us }) in facts {
        let mean_us = weighted_us.checked_div(covered_queries);
        let is_whole = covered_queries == counts.queries;
        let mut flags = match (mean_us, key.rtt_band) {
            (None, 0) => NONE_COVERED,
            (Some(_), 0) if is_whole => ALL_COVERED_WITHOUT_BAND,
            (Some(mean_us), band) if is_whole && band == Key::rtt_band_of(mean_us) => ALL_COVERED,
            _ => WRITTEN_OUT,
        };
        queries.number(counts.queries);
        if flags == WRITTEN_OUT {
            uncovered.number(counts.queries.wrapping_sub(covered_queries));
            bands.byte(key.rtt_band);
        }
        if let Some(mean_us) = mean_us {
            means.wide(noise, zigzag(mean_us, std::mem::replace(&mut last_us, mean_us)));
            if covered_queries > 1 {
                remainders.number(weighted_us - mean_us * covered_queries);
            }
        }
        if counts.tcp_queries > 0 || counts.rtt.samples > 0 {
            flags |= HAS_TCP;
            tcp_counts.number(counts.tcp_queries);
            tcp_counts.number(counts.rtt.samples);
            write_rtt(rtts, noise, &counts.rtt, last_us);
        }
        keys.write(key, flags);
    }
    BlockKind::Facts.of_columns(&[keys.columns(), &columns])
}

/// The samples are seldom far from the estimate.
#[inline]
fn write_rtt(out: &mut Writer, noise: &mut Writer, rtt: &Rtt, estimate_us: u64) {
    out.wide(noise, zigzag(rtt.sum_us, estimate_us.wrapping_mul(rtt.samples)));
    if rtt.samples > 1 {
        out.wide(noise, zigzag(rtt.min_us.into(), estimate_us));
        out.wide(noise, rtt.max_us.wrapping_sub(rtt.min_us).into());
    }
}

#[inline(always)]
fn read_rtt(
    input: &mut Reader<'_>,
    noise: &mut Reader<'_>,
    samples: u64,
    estimate_us: u64,
) -> Result<Rtt, DamagedBlock> {
    let sum_us = unzigzag(input.wide(noise)?, estimate_us.wrapping_mul(samples));
    if samples <= 1 {
        return Ok(Rtt { samples, sum_us, min_us: sum_us as u32, max_us: sum_us as u32 });
    }
    let min_us = unzigzag(input.wide(noise)?, estimate_us) as u32;
    Ok(Rtt { samples, sum_us, min_us, max_us: min_us.wrapping_add(input.wide(noise)? as u32) })
}

/// Calls `visit` with each fact of a block, in the order in which they were encoded.
#[inline]
pub fn for_each_fact(block: &[u8], mut visit: impl FnMut(&Key, &Sums)) -> Result<(), DamagedBlock> {
    let content = Content::of(BlockKind::Facts, block)?;
    let (mut input, mut key, mut last_us) = (content.reader(), Key::default(), 0);
    let mut columns = match content.version() {
        1 => None,
        _ => Some((KeyReader::new(input.columns()?), input.columns()?)),
    };
    // With one call of `visit`, it is compiled into the loop.
    loop {
        let sums = match &mut columns {
            Some((keys, columns)) if !keys.is_empty() => {
                let flags = keys.read(&mut key)?;
                read_sums(columns, flags, &mut key.rtt_band, &mut last_us)?
            }
            None if !input.is_empty() => rows::read_fact(&mut input, &mut key)?,
            _ => return Ok(()),
        };
        visit(&key, &sums);
    }
}

pub fn decode_facts(block: &[u8]) -> Result<Vec<Fact>, DamagedBlock> {
    let mut facts = Vec::new();
    for_each_fact(block, |&key, &sums| facts.push(Fact { key, sums }))?;
    Ok(facts)
}

#[inline(always)]
fn read_sums(
    [queries, uncovered, bands, noise, means, remainders, tcp_counts, rtts]: &mut [Reader<'_>; COLUMNS],
    flags: u8,
    rtt_band: &mut u8,
    last_us: &mut u64,
) -> Result<Sums, DamagedBlock> {
    let mut sums = Sums::default();
    sums.counts.queries = queries.number()?;
    (sums.covered_queries, *rtt_band) = match flags & COVERAGE {
        NONE_COVERED => (0, 0),
        WRITTEN_OUT => (sums.counts.queries.wrapping_sub(uncovered.number()?), bands.byte()?),
        _ => (sums.counts.queries, 0),
    };
    if sums.covered_queries > 0 {
        *last_us = unzigzag(means.wide(noise)?, *last_us);
        let remainder = if sums.covered_queries > 1 { remainders.number()? } else { 0 };
        sums.weighted_us = last_us.wrapping_mul(sums.covered_queries).wrapping_add(remainder);
        if flags & COVERAGE == ALL_COVERED {
            *rtt_band = Key::rtt_band_of(*last_us);
        }
    }
    if flags & HAS_TCP != 0 {
        sums.counts.tcp_queries = tcp_counts.number()?;
        sums.counts.rtt = read_rtt(rtts, noise, tcp_counts.number()?, *last_us)?;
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
        let mut key = Key {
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
        sums.weighted_us = sums.covered_queries * random.random_range(0..90_000) / 7;
        if sums.covered_queries > 0 && random.random() {
            key.rtt_band = Key::rtt_band_of(sums.weighted_us / sums.covered_queries);
        }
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
