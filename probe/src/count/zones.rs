//! Finding a name's zone among up to 10,000, by hashing only those suffixes that are as long as some zone.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use catchment_protocol::zone::{self, ZoneName, Zones};

use super::meter::{Charge, Meter};
use crate::decode::Name;
use crate::hash::{Key, hash_of, position, random_key};

/// Zones are numbered from 1 in the order of their names.
pub const OTHER: u16 = 0;
pub const FOLDED: u16 = u16::MAX;
const SEVERAL: u16 = u16::MAX;
/// What a zone takes in the lists here, in the settings and while zones fold, besides its name in two forms.
const ZONE_BYTES: usize = 128;

#[derive(Debug, Clone, Copy)]
struct Entry {
    tail: u128,
    /// Where its labels are in `wire`.
    start: u32,
    len: u8,
    zone: u16,
}

/// A name's zone, and the lengths of its suffixes that are that zone and its domain.
#[derive(Debug, Clone, Copy, Default)]
pub struct Placed {
    pub zone: u16,
    pub zone_len: u8,
    pub domain_len: u8,
}

impl Placed {
    #[inline(always)]
    fn outside(name: &Name<'_>, name_depth: u8) -> Self {
        Self { zone: OTHER, zone_len: 0, domain_len: name.last_labels(name_depth) }
    }
}

#[derive(Debug)]
pub struct ZoneTable {
    pub zones: Zones,
    key: Key,
    /// For each length: the only zone that has it, `OTHER` if none has, or `SEVERAL`.
    by_length: [u16; 256],
    /// Open addressing, at most a quarter full. It holds the zones' numbers.
    slots: Vec<u16>,
    entries: Vec<Entry>,
    wire: Vec<u8>,
    /// Others are in force, so only windows keep this alive.
    is_retired: AtomicBool,
    charge: Charge,
}

/// Most zones are short enough to be their tail.
#[inline(always)]
fn hash(name: &Name<'_>, len: u8, key: &Key) -> u64 {
    if len <= 16 { hash_of(key, [name.tail(len)]) } else { name.hash(len, key) }
}

impl ZoneTable {
    pub fn bytes_for(zones: &Zones) -> usize {
        zones.as_slice().iter().map(|zone| ZONE_BYTES + 2 * zone.as_str().len()).sum()
    }

    pub fn new(zones: Zones, meter: &Meter) -> Self {
        let (key, count) = (random_key(), zones.as_slice().len());
        let (mut by_length, mut slots) = ([OTHER; 256], vec![OTHER; 4 * count + 64]);
        let (mut entries, mut wire) = (Vec::with_capacity(count), Vec::new());
        for (zone, text) in (1..).zip(zones.as_slice()) {
            let start = wire.len();
            for label in text.labels() {
                wire.push(label.len() as u8);
                wire.extend(label.bytes());
            }
            let len = (wire.len() - start) as u8;
            let name = Name::new(&wire, len, text.labels().count() as u8);
            let mut at = position(hash(&name, len, &key), slots.len());
            while slots[at] != OTHER {
                at = (at + 1) % slots.len();
            }
            let of_length = &mut by_length[usize::from(len)];
            (slots[at], *of_length) = (zone, if *of_length == OTHER { zone } else { SEVERAL });
            entries.push(Entry { tail: name.tail(len), start: start as u32, len, zone });
        }
        Self {
            is_retired: false.into(),
            charge: meter.charge(size_of::<Self>() + Self::bytes_for(&zones)),
            zones,
            key,
            by_length,
            slots,
            entries,
            wire,
        }
    }

    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    /// What would be free if no window held it.
    pub fn retired_bytes(&self) -> usize {
        if self.is_retired.load(Relaxed) { self.charge.bytes() } else { 0 }
    }

    pub fn name(&self, zone: u16) -> &str {
        let known = self.zones.as_slice().get(usize::from(zone).wrapping_sub(1));
        known.map_or(if zone == OTHER { zone::OTHER } else { zone::FOLDED }, ZoneName::as_str)
    }

    #[inline(always)]
    fn entry(&self, at: usize) -> Option<&Entry> {
        self.entries.get(usize::from(*self.slots.get(at)?).wrapping_sub(1))
    }

    fn find(&self, name: &Name<'_>, len: u8) -> Option<u16> {
        let mut at = position(hash(name, len, &self.key), self.slots.len());
        loop {
            let entry = self.entry(at)?;
            if (entry.tail == name.tail(len)) & (entry.len == len)
                && (len <= 16
                    || self.wire[entry.start as usize..][..len.into()].eq_ignore_ascii_case(name.suffix(len)))
            {
                return Some(entry.zone);
            }
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
    }

    /// The first suffix from `len` on that is as long as some zone, and the one before it.
    #[inline(always)]
    fn candidate(&self, name: &Name<'_>, mut len: u8, mut longer: u8) -> Option<(u8, u8)> {
        while self.by_length[usize::from(len)] == OTHER {
            (len, longer) = (name.parent(len)?, len);
        }
        Some((len, longer))
    }

    /// By the rule of `Zones::place`.
    #[inline(always)]
    pub fn place(&self, name: &Name<'_>, name_depth: u8) -> Placed {
        let Some((len, domain_len)) = self.candidate(name, name.len, name.len) else {
            return Placed::outside(name, name_depth);
        };
        let zone = match self.by_length[usize::from(len)] {
            SEVERAL if len <= 16 => self.slots[position(hash(name, len, &self.key), self.slots.len())],
            only => only,
        };
        if let Some(entry) = self.entries.get(usize::from(zone).wrapping_sub(1))
            && (entry.tail == name.tail(len)) & (entry.len == len) & (len <= 16)
        {
            return Placed { zone, zone_len: len, domain_len };
        }
        self.place_from(name, (len, domain_len), name_depth)
    }

    #[cold]
    #[inline(never)]
    fn place_from(&self, name: &Name<'_>, first: (u8, u8), name_depth: u8) -> Placed {
        let mut next = Some(first);
        while let Some((len, domain_len)) = next {
            if let Some(zone) = self.find(name, len) {
                return Placed { zone, zone_len: len, domain_len };
            }
            next = name.parent(len).and_then(|parent| self.candidate(name, parent, len));
        }
        Placed::outside(name, name_depth)
    }
}
