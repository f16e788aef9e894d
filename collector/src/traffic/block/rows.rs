//! Reading facts of version 1, which stand one after another.

use catchment_protocol::window::Rtt;

use crate::database::envelope::{DamagedBlock, Reader};
use crate::model::{IPV6_PREFIX, Key, Sums};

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

/// Turns the key before into the next one, and gives its sums.
#[inline]
pub(super) fn read_fact(input: &mut Reader<'_>, key: &mut Key) -> Result<Sums, DamagedBlock> {
    let flags = input.byte()?;
    read_key(input, flags, key)?;
    read_sums(input, flags)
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
