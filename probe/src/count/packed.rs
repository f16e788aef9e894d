//! Rows in order of place, at a few bytes each.
//!
//! A row is a byte of flags; the version and host bits if they changed; the low bytes of the address that
//! differ from the row before; and its numbers in LEB128. Rows lie in chunks of one size, which the allocator
//! can reuse without leaving holes.

use catchment_protocol::window::{AnswerCounts, Counts, Row, Rtt};
use serde::{Serialize, Serializer};

use super::figures::Figures;
use super::meter::{Charge, Meter};
use super::place::Place;

const CHUNK_BYTES: usize = 16 << 10;
const MAX_ROW_BYTES: usize = 256;
const ADDRESS_BYTES: u8 = 0x1f;
const NEW_SHAPE: u8 = 0x20;
const HAS_TCP: u8 = 0x40;
/// What follows the queries, in their low two bits: nothing; the bytes of as many responses; or all figures.
const UNANSWERED: u64 = 0;
const ALL_ANSWERED: u64 = 1;
const MIXED: u64 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub place: Place,
    pub label: u16,
    pub figures: Figures,
}

impl Entry {
    /// The rows for counts that are listed by label.
    pub(super) fn overflow_rows(by_label: &[Figures]) -> impl Iterator<Item = Self> {
        let used = by_label.iter().zip(0..).filter(|(figures, _)| **figures != Figures::default());
        used.map(|(&figures, label)| Self { place: Place::OVERFLOW, label, figures })
    }
}

/// Two lists in order of place, as one.
pub fn merge(a: impl Iterator<Item = Entry>, b: impl Iterator<Item = Entry>) -> impl Iterator<Item = Entry> {
    merge_by(a, b, |entry| entry.place)
}

pub(super) fn merge_by<T, K: Ord>(
    a: impl Iterator<Item = T>,
    b: impl Iterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> impl Iterator<Item = T> {
    let (mut a, mut b) = (a.peekable(), b.peekable());
    std::iter::from_fn(move || match (a.peek(), b.peek()) {
        (Some(first), Some(second)) if key(second) < key(first) => b.next(),
        (Some(_), _) => a.next(),
        (None, _) => b.next(),
    })
}

/// The rows of one place, which add up by label.
#[derive(Default)]
pub(super) struct Group(pub Vec<Entry>);

impl Group {
    #[inline]
    pub fn add(&mut self, entry: Entry) {
        match self.0.iter_mut().find(|known| known.label == entry.label) {
            Some(known) => known.figures.merge(&entry.figures),
            None => self.0.push(entry),
        }
    }

    #[inline]
    pub fn ends_before(&self, place: Place) -> bool {
        self.0.first().is_some_and(|first| first.place != place)
    }

    /// Packs its rows if they are of another place, and tells whether they were.
    fn end_before(&mut self, place: Place, packer: &mut Packer) -> bool {
        let ends = self.ends_before(place);
        if ends {
            self.0.drain(..).for_each(|entry| packer.push(&entry));
        }
        ends
    }

    fn pass(&mut self, entry: Entry, packer: &mut Packer) {
        self.end_before(entry.place, packer);
        self.add(entry);
    }
}

#[derive(Debug)]
pub struct Packed {
    chunks: Vec<Vec<u8>>,
    len: usize,
    charge: Charge,
}

/// Takes rows in order of place, each place and label once.
#[derive(Default)]
pub(super) struct Packer {
    chunks: Vec<Vec<u8>>,
    chunk: Vec<u8>,
    /// How much of `chunk` is rows.
    used: usize,
    len: usize,
    previous: Place,
}

/// Room for one row. Any position that a byte can give is inside, so none is checked.
struct Cursor<'a>(&'a mut [u8; MAX_ROW_BYTES], u8);

impl Extend<u8> for Cursor<'_> {
    #[inline(always)]
    fn extend<T: IntoIterator<Item = u8>>(&mut self, bytes: T) {
        for byte in bytes {
            self.0[usize::from(self.1)] = byte;
            self.1 = self.1.wrapping_add(1);
        }
    }
}

#[inline(always)]
pub(super) fn put(out: &mut impl Extend<u8>, mut number: u64) {
    while number >= 0x80 {
        out.extend([number as u8 | 0x80]);
        number >>= 7;
    }
    out.extend([number as u8]);
}

#[inline(always)]
pub(super) fn take(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(number)
}

/// With its comma.
pub(super) fn number_text_bytes(number: u64) -> usize {
    number.max(1).ilog10() as usize + 2
}

impl Packer {
    #[cold]
    fn start_chunk(&mut self) {
        self.chunk.truncate(std::mem::take(&mut self.used));
        self.chunks.push(std::mem::replace(&mut self.chunk, vec![0; CHUNK_BYTES]));
    }

    #[inline(always)]
    pub fn push(&mut self, Entry { place, label, figures }: &Entry) {
        if self.chunk.len() - self.used < MAX_ROW_BYTES {
            self.start_chunk();
        }
        let out = &mut Cursor(self.chunk[self.used..].first_chunk_mut().expect("there is room"), 0);
        let Counts { queries, tcp_queries, rtt } = figures.counts;
        let difference = place.last ^ self.previous.last;
        let address_bytes = 16 - difference.leading_zeros() as usize / 8;
        let new_shape = (place.version, place.host_bits) != (self.previous.version, self.previous.host_bits);
        let has_tcp = tcp_queries | rtt.samples != 0;
        out.extend([address_bytes as u8 | (u8::from(new_shape) * NEW_SHAPE) | (u8::from(has_tcp) * HAS_TCP)]);
        if new_shape {
            out.extend([place.version, place.host_bits]);
        }
        out.0[usize::from(out.1)..][..16].copy_from_slice(&difference.to_le_bytes());
        out.1 += address_bytes as u8;
        put(out, (*label).into());
        match <[u64; 6]>::from(figures.answers) {
            [0, ..] => put(out, queries << 2 | UNANSWERED),
            [responses, 0, 0, 0, 0, bytes] if responses == queries => {
                put(out, queries << 2 | ALL_ANSWERED);
                put(out, bytes);
            }
            all => {
                put(out, queries << 2 | MIXED);
                for number in &all {
                    put(out, *number);
                }
            }
        }
        if has_tcp {
            for number in &[tcp_queries, rtt.samples, rtt.sum_us] {
                put(out, *number);
            }
        }
        if rtt.samples > 1 {
            put(out, rtt.min_us.into());
            put(out, rtt.max_us.into());
        }
        self.used += usize::from(out.1);
        self.previous = *place;
        self.len += 1;
    }

    pub fn finish(mut self, meter: &Meter) -> Packed {
        // A copy frees the whole chunk for the next list; shrinking it in place would split it.
        self.chunks.push(self.chunk[..self.used].to_vec());
        let bytes = self.chunks.iter().map(|chunk| chunk.capacity() + 2 * size_of::<Vec<u8>>()).sum();
        Packed { chunks: self.chunks, len: self.len, charge: meter.charge(bytes) }
    }
}

#[inline(always)]
fn unpack(bytes: &mut &[u8], place: &mut Place) -> Option<Entry> {
    let flags = *bytes.split_off_first()?;
    if flags & NEW_SHAPE != 0 {
        (place.version, place.host_bits) = (*bytes.split_off_first()?, *bytes.split_off_first()?);
    }
    let difference = bytes.split_off(..usize::from(flags & ADDRESS_BYTES))?;
    place.last ^= difference.iter().rev().fold(0, |bits, &byte| bits << 8 | u128::from(byte));
    let label = take(bytes)? as u16;
    let first = take(bytes)?;
    let mut counts = Counts { queries: first >> 2, ..Counts::default() };
    let answers = match first & 3 {
        UNANSWERED => AnswerCounts::default(),
        ALL_ANSWERED => [counts.queries, 0, 0, 0, 0, take(bytes)?].into(),
        _ => [take(bytes)?, take(bytes)?, take(bytes)?, take(bytes)?, take(bytes)?, take(bytes)?].into(),
    };
    if flags & HAS_TCP != 0 {
        counts.tcp_queries = take(bytes)?;
        let (samples, sum_us) = (take(bytes)?, take(bytes)?);
        let (min_us, max_us) = if samples > 1 { (take(bytes)?, take(bytes)?) } else { (sum_us, sum_us) };
        counts.rtt = Rtt { samples, sum_us, min_us: min_us as u32, max_us: max_us as u32 };
    }
    Some(Entry { place: *place, label, figures: Figures { counts, answers } })
}

impl Packed {
    /// From rows in order of place. Those with the same place and label are added up.
    pub fn of(entries: impl Iterator<Item = Entry>, meter: &Meter) -> Self {
        Self::of_both([].into_iter(), entries, meter)
    }

    /// From two such lists. The first is the quicker, and has each place and label once.
    pub fn of_both(
        distinct: impl Iterator<Item = Entry>,
        others: impl Iterator<Item = Entry>,
        meter: &Meter,
    ) -> Self {
        let (mut packer, mut group, mut others) = (Packer::default(), Group::default(), others.peekable());
        for entry in distinct {
            while others.peek().is_some_and(|other| other.place <= entry.place) {
                others.next().into_iter().for_each(|other| group.pass(other, &mut packer));
            }
            if group.0.is_empty() || group.end_before(entry.place, &mut packer) {
                packer.push(&entry);
            } else {
                group.add(entry);
            }
        }
        others.for_each(|other| group.pass(other, &mut packer));
        group.0.iter().for_each(|entry| packer.push(entry));
        packer.finish(meter)
    }

    pub fn rows(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    pub fn meter(&self) -> &Meter {
        self.charge.meter()
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> {
        Unpacker { chunks: self.chunks.iter(), bytes: &[], place: Place::default() }
    }

    /// Whether the rows and their answers surely take no more than this as JSON.
    pub fn fits_text(&self, limit_bytes: usize) -> bool {
        const MAX_ROW_TEXT: usize = 260;
        let text_bytes = |Entry { place, figures: Figures { counts, answers }, .. }| {
            let Counts { queries, tcp_queries, rtt } = counts;
            let tcp = [tcp_queries, rtt.samples, rtt.sum_us, rtt.min_us.into(), rtt.max_us.into()];
            let tcp = tcp.into_iter().filter(|_| tcp_queries | rtt.samples != 0);
            let numbers = tcp.chain([queries]).chain(<[u64; 6]>::from(answers));
            numbers.map(number_text_bytes).sum::<usize>() + if place.is_ipv6() { 52 } else { 27 }
        };
        self.len * MAX_ROW_TEXT <= limit_bytes || self.iter().map(text_bytes).sum::<usize>() <= limit_bytes
    }

    /// Visits each source with its queries by label, and the sum of its rows.
    pub fn for_each_source<E>(
        &self,
        mut visit: impl FnMut(Place, &[(u16, u64)], Figures) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut place, mut group, mut sum) = (Place::default(), Vec::new(), Figures::default());
        for entry in self.iter() {
            if entry.place != place && !group.is_empty() {
                visit(place, &group, std::mem::take(&mut sum))?;
                group.clear();
            }
            place = entry.place;
            sum.merge(&entry.figures);
            group.push((entry.label, entry.figures.counts.queries));
        }
        if group.is_empty() { Ok(()) } else { visit(place, &group, sum) }
    }
}

struct Unpacker<'a> {
    chunks: std::slice::Iter<'a, Vec<u8>>,
    bytes: &'a [u8],
    place: Place,
}

impl Iterator for Unpacker<'_> {
    type Item = Entry;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry> {
        while self.bytes.is_empty() {
            self.bytes = self.chunks.next()?;
        }
        unpack(&mut self.bytes, &mut self.place)
    }
}

/// As the `rows` of a window.
impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let row = |Entry { place, label, figures }| Row {
            source: place.source(),
            anycast: label,
            counts: figures.counts,
        };
        serializer.collect_seq(self.iter().map(row))
    }
}
