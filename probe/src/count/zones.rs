//! Finding a name's zone among up to 10,000, by hashing only those suffixes that are as long as some zone.

use std::hash::BuildHasher;

use catchment_protocol::zone::{self, ZoneName, Zones};

use super::meter::{Charge, Meter};
use crate::decode::Name;
use crate::hash::{Key, position, random_key};

/// Zones are numbered from 1 in the order of their names.
pub const OTHER: u16 = 0;
pub const FOLDED: u16 = u16::MAX;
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

#[derive(Debug)]
pub struct ZoneTable {
    pub zones: Zones,
    key: Key,
    /// Whether any zone has this length.
    lengths: [bool; 256],
    /// Open addressing, at most a quarter full. It holds the zones' numbers.
    slots: Vec<u16>,
    entries: Vec<Entry>,
    wire: Vec<u8>,
    _charge: Charge,
}

impl ZoneTable {
    pub fn bytes_for(zones: &Zones) -> usize {
        zones.as_slice().iter().map(|zone| ZONE_BYTES + 2 * zone.as_str().len()).sum()
    }

    pub fn new(zones: Zones, meter: &Meter) -> Self {
        let (key, count) = (random_key(), zones.as_slice().len());
        let (mut lengths, mut slots) = ([false; 256], vec![OTHER; 4 * count + 64]);
        let (mut entries, mut wire) = (Vec::with_capacity(count), Vec::new());
        for (zone, text) in (1..).zip(zones.as_slice()) {
            let start = wire.len();
            for label in text.labels() {
                wire.push(label.len() as u8);
                wire.extend(label.bytes());
            }
            let len = (wire.len() - start) as u8;
            let name = Name::new(&wire, len, text.labels().count() as u8);
            let mut at = position(name.hash(len, key.build_hasher()), slots.len());
            while slots[at] != OTHER {
                at = (at + 1) % slots.len();
            }
            (slots[at], lengths[usize::from(len)]) = (zone, true);
            entries.push(Entry { tail: name.tail(len), start: start as u32, len, zone });
        }
        Self { _charge: meter.charge(Self::bytes_for(&zones)), zones, key, lengths, slots, entries, wire }
    }

    pub fn name(&self, zone: u16) -> &str {
        let known = self.zones.as_slice().get(usize::from(zone).wrapping_sub(1));
        known.map_or(if zone == OTHER { zone::OTHER } else { zone::FOLDED }, ZoneName::as_str)
    }

    #[inline(always)]
    fn find(&self, name: &Name<'_>, len: u8) -> Option<u16> {
        let mut at = position(name.hash(len, self.key.build_hasher()), self.slots.len());
        loop {
            let entry = self.entries.get(usize::from(self.slots[at]).wrapping_sub(1))?;
            if (entry.tail == name.tail(len)) & (entry.len == len)
                && (len <= 16 || self.is(entry, name.suffix(len)))
            {
                return Some(entry.zone);
            }
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
    }

    #[inline(never)]
    fn is(&self, entry: &Entry, suffix: &[u8]) -> bool {
        self.wire[entry.start as usize..][..suffix.len()].eq_ignore_ascii_case(suffix)
    }

    /// By the rule of `Zones::place`.
    #[inline(always)]
    pub fn place(&self, name: &Name<'_>, name_depth: u8) -> Placed {
        if !self.entries.is_empty() {
            let (mut len, mut domain_len) = (name.len, name.len);
            loop {
                if self.lengths[usize::from(len)]
                    && let Some(zone) = self.find(name, len)
                {
                    return Placed { zone, zone_len: len, domain_len };
                }
                let Some(parent) = name.parent(len) else { break };
                (len, domain_len) = (parent, len);
            }
        }
        Placed { zone: OTHER, zone_len: 0, domain_len: name.last_labels(name_depth) }
    }
}
