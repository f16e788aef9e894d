//! Keys as columns. Each says which of its fields differ from the key before, so sorted keys take little room.

use foldhash::HashMap;

use crate::database::envelope::{DamagedBlock, Reader, Writer};
use crate::model::{IPV6_PREFIX, Key};

const CLIENT: u8 = 1;
const ASN: u8 = 1 << 1;
const COUNTRY: u8 = 1 << 2;
const PLACE: u8 = 1 << 3;
const ANYCAST: u8 = 1 << 4;
/// The flags from this bit up are for what goes with the key.
pub(super) const FIRST_OWN_FLAG: u32 = 5;

pub(super) const KEY_COLUMNS: usize = 9;

/// Writes keys without their RTT band.
#[derive(Default)]
pub(super) struct KeyWriter {
    columns: [Writer; KEY_COLUMNS],
    last: Key,
    countries: HashMap<u32, u32>,
    places: HashMap<u32, u32>,
}

impl KeyWriter {
    #[inline]
    pub fn write(&mut self, key: &Key, mut flags: u8) {
        let [all_flags, kinds, noise, highs, lows, asns, countries, places, anycasts] = &mut self.columns;
        let last = std::mem::replace(&mut self.last, *key);
        if key.client != last.client {
            flags |= CLIENT;
            kinds.byte(key.client.kind);
            highs.wide(noise, key.client.high.wrapping_sub(last.client.high));
            if key.client.kind >= IPV6_PREFIX {
                lows.number(key.client.low);
            }
        }
        if key.asn != last.asn {
            flags |= ASN;
            asns.difference(key.asn.into(), last.asn.into());
        }
        if key.country != last.country {
            flags |= COUNTRY;
            write_listed(countries, &mut self.countries, key.country.into());
        }
        if (key.location, key.server) != (last.location, last.server) {
            flags |= PLACE;
            write_listed(places, &mut self.places, u32::from(key.server) << 16 | u32::from(key.location));
        }
        if key.anycast != last.anycast {
            flags |= ANYCAST;
            anycasts.number(key.anycast);
        }
        all_flags.byte(flags);
    }

    pub fn columns(&self) -> &[Writer] {
        &self.columns
    }
}

/// A value is written once. After that, its place among the values so far stands for it.
#[inline]
fn write_listed(out: &mut Writer, listed: &mut HashMap<u32, u32>, value: u32) {
    let next = listed.len() as u32;
    let position = *listed.entry(value).or_insert(next);
    out.number(position);
    if position == next {
        out.number(value);
    }
}

#[inline(always)]
fn read_listed(input: &mut Reader<'_>, listed: &mut Vec<u32>) -> Result<u32, DamagedBlock> {
    if let Some(&value) = listed.get(input.number::<usize>()?) {
        return Ok(value);
    }
    let value = input.number()?;
    listed.push(value);
    Ok(value)
}

pub(super) struct KeyReader<'a> {
    columns: [Reader<'a>; KEY_COLUMNS],
    countries: Vec<u32>,
    places: Vec<u32>,
}

impl<'a> KeyReader<'a> {
    pub fn new(columns: [Reader<'a>; KEY_COLUMNS]) -> Self {
        Self { columns, countries: Vec::new(), places: Vec::new() }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.columns[0].is_empty()
    }

    /// Turns the key before into the next one, and gives its flags.
    #[inline(always)]
    pub fn read(&mut self, key: &mut Key) -> Result<u8, DamagedBlock> {
        let [all_flags, kinds, noise, highs, lows, asns, countries, places, anycasts] = &mut self.columns;
        let flags = all_flags.byte()?;
        if flags & CLIENT != 0 {
            key.client.kind = kinds.byte()?;
            key.client.high = key.client.high.wrapping_add(highs.wide(noise)?);
            key.client.low = if key.client.kind >= IPV6_PREFIX { lows.number()? } else { 0 };
        }
        if flags & ASN != 0 {
            key.asn = asns.difference(key.asn.into())? as u32;
        }
        if flags & COUNTRY != 0 {
            key.country = read_listed(countries, &mut self.countries)? as u16;
        }
        if flags & PLACE != 0 {
            let place = read_listed(places, &mut self.places)?;
            (key.server, key.location) = ((place >> 16) as u16, place as u16);
        }
        if flags & ANYCAST != 0 {
            key.anycast = anycasts.number()?;
        }
        Ok(flags)
    }
}
