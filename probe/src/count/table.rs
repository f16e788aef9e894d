//! Rows by address and label, in fixed memory. When it is full, a newcomer takes the place of a small row.
//!
//! A hand goes round the rows to choose that one, and the newcomer is put behind the hand. So every address
//! has a whole turn of the hand in which to send again, and those that do outlast a flood of those that don't.

use std::hash::BuildHasher;
use std::hint::black_box;

use catchment_protocol::window::{Counts, Rtt};

use super::fold::weight;
use super::index::{INDEX_BYTES_PER_ROW, Index};
use crate::hash::{Key, random_key};

/// What a row takes if it has TCP counts too.
pub const TABLE_BYTES_PER_ROW: usize = size_of::<Row>() + size_of::<TcpCounts>() + INDEX_BYTES_PER_ROW;
/// How many rows the hand looks at for one newcomer.
const CANDIDATES: usize = 8;
const LABEL_BITS: u32 = 8;
const TCP_BITS: u32 = 20;
const QUERY: u64 = 1 << (LABEL_BITS + TCP_BITS);

/// An address, and the position of a label, which also tells the IP version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RowKey {
    pub high: u64,
    pub low: u64,
    pub label: u8,
}

impl RowKey {
    #[inline(always)]
    pub fn new(bits: u128, label: u8) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64, label }
    }

    #[inline(always)]
    pub fn bits(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }

    #[inline(always)]
    pub fn is_ipv6(self) -> bool {
        self.label & 1 == 1
    }
}

#[derive(Clone, Copy)]
struct Row {
    high: u64,
    low: u64,
    /// From the top: 36 bits of queries, the number of the TCP counts or 0, and the label.
    packed: u64,
}

impl Row {
    #[inline(always)]
    fn key(&self) -> RowKey {
        RowKey { high: self.high, low: self.low, label: self.packed as u8 }
    }

    #[inline(always)]
    fn is(&self, key: RowKey) -> bool {
        (self.high ^ key.high) | (self.low ^ key.low) | u64::from(self.packed as u8 ^ key.label) == 0
    }

    #[inline(always)]
    fn tcp(&self) -> usize {
        ((self.packed % QUERY) >> LABEL_BITS) as usize
    }
}

/// Kept apart, since few rows have them.
#[derive(Clone, Copy, Default)]
struct TcpCounts {
    /// In a free entry, the number of the next free one.
    queries: u64,
    rtt: Rtt,
}

/// Counts that lost their row, or could not be added to it.
pub type Displaced = Option<(RowKey, Counts)>;

pub struct Table {
    key: Key,
    index: Index,
    /// Both lists grow within their first capacity, so that what is never used is never touched.
    rows: Vec<Row>,
    /// The first entry is empty, and stands for rows without such counts.
    tcp: Vec<TcpCounts>,
    first_free_tcp: usize,
    capacity: usize,
    hand: usize,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.clamp(1, (1 << TCP_BITS) - 1);
        let (rows, mut tcp) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity + 1));
        tcp.push(TcpCounts::default());
        Self {
            key: random_key(),
            index: Index::new(capacity),
            rows,
            tcp,
            first_free_tcp: 0,
            capacity,
            hand: 0,
        }
    }

    pub fn room(&self) -> usize {
        self.capacity - self.rows.len()
    }

    #[inline(always)]
    pub fn hash(&self, key: RowKey) -> u64 {
        self.key.hash_one(key.bits()) ^ u64::from(key.label).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    #[inline(always)]
    pub fn guess(&self, hash: u64) -> u32 {
        self.index.guess(hash)
    }

    /// Brings buckets into the cache. A loop of nothing but loads has the most misses under way at once.
    #[inline(always)]
    pub fn fetch(&self, hashes: &[u64]) {
        black_box(hashes.iter().fold(0, |any, &hash| any | self.index.touch(hash)));
    }

    #[inline(always)]
    pub fn fetch_rows(&self, rows: &[u32]) {
        black_box(
            rows.iter()
                .filter_map(|&at| self.rows.get(at as usize))
                .fold(0, |any, row| any | row.high | row.packed),
        );
    }

    /// In a full table, fetches the buckets of the rows that are about to give way.
    #[inline(always)]
    pub fn prepare_for_newcomers(&self, newcomers: usize) {
        if self.room() == 0 {
            let next = self.rows[self.hand..].iter().take(newcomers + newcomers / 4);
            black_box(next.fold(0, |any, row| any | self.index.touch(self.hash(row.key()))));
        }
    }

    /// Adds one UDP query if `guess` is the row of `key`, and tells whether it is. It has no branch that
    /// depends on the row.
    #[inline(always)]
    pub fn try_guess(&mut self, guess: u32, key: RowKey) -> bool {
        let Some(row) = self.rows.get_mut(guess as usize) else { return false };
        let is_right = row.is(key) & (row.packed < u64::MAX - QUERY);
        row.packed += u64::from(is_right) * QUERY;
        is_right
    }

    #[inline(always)]
    pub fn add(&mut self, key: RowKey, hash: u64, counts: &Counts) -> Displaced {
        let (at, displaced) = match self.index.find(hash, |at| self.rows[at as usize].is(key)) {
            Some(at) => (at as usize, None),
            None => self.admit(key, hash),
        };
        let row = &mut self.rows[at];
        let Some(packed) = counts.queries.checked_mul(QUERY).and_then(|more| row.packed.checked_add(more))
        else {
            return displaced.or(Some((key, *counts)));
        };
        row.packed = packed;
        if counts.tcp_queries | counts.rtt.samples != 0 {
            self.add_tcp(at, counts);
        }
        displaced
    }

    fn add_tcp(&mut self, at: usize, counts: &Counts) {
        let mut number = self.rows[at].tcp();
        if number == 0 {
            if self.first_free_tcp == 0 {
                number = self.tcp.len();
                self.tcp.push(TcpCounts::default());
            } else {
                number = self.first_free_tcp;
                self.first_free_tcp = std::mem::take(&mut self.tcp[number]).queries as usize;
            }
            self.rows[at].packed |= (number as u64) << LABEL_BITS;
        }
        self.tcp[number].queries += counts.tcp_queries;
        self.tcp[number].rtt.merge(&counts.rtt);
    }

    #[inline(always)]
    fn counts(&self, row: &Row) -> Counts {
        let TcpCounts { queries: tcp_queries, rtt } = self.tcp[row.tcp()];
        Counts { queries: row.packed / QUERY, tcp_queries, rtt }
    }

    #[inline(always)]
    fn admit(&mut self, key: RowKey, hash: u64) -> (usize, Displaced) {
        let row = Row { high: key.high, low: key.low, packed: key.label.into() };
        if self.rows.len() < self.capacity {
            self.index.insert(hash, self.rows.len() as u32);
            self.rows.push(row);
            return (self.rows.len() - 1, None);
        }
        let at = self.choose_small_row();
        let old = std::mem::replace(&mut self.rows[at], row);
        let counts = self.counts(&old);
        if old.tcp() != 0 {
            self.tcp[old.tcp()] = TcpCounts { queries: self.first_free_tcp as u64, rtt: Rtt::default() };
            self.first_free_tcp = old.tcp();
        }
        self.index.remove(self.hash(old.key()), at as u32);
        self.index.insert(hash, at as u32);
        (at, Some((old.key(), counts)))
    }

    #[inline]
    fn choose_small_row(&mut self) -> usize {
        let mut smallest = (u64::MAX, self.hand);
        for _ in 0..CANDIDATES {
            let row = &self.rows[self.hand];
            smallest = smallest.min((weight(row.packed / QUERY, row.tcp() != 0), self.hand));
            self.hand = if self.hand + 1 == self.capacity { 0 } else { self.hand + 1 };
            if smallest.0 <= 1 {
                break;
            }
        }
        smallest.1
    }

    /// The rows, IPv4 first and by address. The table must be cleared before it counts again.
    pub fn sorted(&mut self) -> impl Iterator<Item = (RowKey, Counts)> {
        let mut ipv4_rows = 0;
        for at in 0..self.rows.len() {
            let is_ipv4 = !self.rows[at].key().is_ipv6();
            self.rows.swap(at, ipv4_rows);
            ipv4_rows += usize::from(is_ipv4);
        }
        let (ipv4, ipv6) = self.rows.split_at_mut(ipv4_rows);
        ipv4.sort_unstable_by_key(|row| row.low);
        ipv6.sort_unstable_by_key(|row| row.key().bits());
        self.rows.iter().map(|row| (row.key(), self.counts(row)))
    }

    pub fn clear(&mut self) {
        if !self.rows.is_empty() {
            self.index.clear();
        }
        self.rows.clear();
        self.tcp.truncate(1);
        (self.first_free_tcp, self.hand) = (0, 0);
    }
}
