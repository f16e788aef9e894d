//! Rows by address and label, in fixed memory. When it is full, a newcomer takes the place of a small row.
//!
//! A hand goes round the rows to choose that one, and the newcomer is put behind the hand. So every address
//! has a whole turn of the hand in which to send again, and those that do outlast a flood of those that don't.

use catchment_protocol::window::Rtt;
use prefetch_index::prefetch_index;

use super::figures::{Carry, Figures, Narrow, QUERIES_AT};
use super::fold::weight;
use super::index::{INDEX_BYTES_PER_ROW, Index};
use super::slots::{SLOT_BITS, Slot, Slots};
use crate::hash::{Key, hash_of, random_key};

/// What a row takes, with one slot.
pub const TABLE_BYTES_PER_ROW: usize = size_of::<Row>() + size_of::<Slot>() + INDEX_BYTES_PER_ROW;
/// How many rows the hand looks at for one newcomer.
const CANDIDATES: usize = 8;
const LABEL_BITS: u32 = 8;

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

/// Half a cache line. The few rows that used TCP, or have large counts, have a slot for each of those.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Row {
    high: u64,
    low: u64,
    /// Below the queries are the numbers of the two slots, and the label.
    pub narrow: Narrow,
}

impl Row {
    #[inline(always)]
    pub fn new(key: RowKey, narrow: Narrow) -> Self {
        let narrow = Narrow { queries: narrow.queries | u64::from(key.label), ..narrow };
        Self { high: key.high, low: key.low, narrow }
    }

    #[inline(always)]
    pub fn key(&self) -> RowKey {
        RowKey { high: self.high, low: self.low, label: self.narrow.queries as u8 }
    }

    #[inline(always)]
    pub fn is(&self, key: RowKey) -> bool {
        (self.high ^ key.high) | (self.low ^ key.low) | u64::from(self.key().label ^ key.label) == 0
    }

    /// Its narrow counts alone.
    #[inline(always)]
    pub fn counts(&self) -> Narrow {
        Narrow { queries: self.narrow.queries() << QUERIES_AT, ..self.narrow }
    }

    /// The numbers of its slots for TCP and for the upper bits of its counts.
    #[inline(always)]
    fn slots(&self) -> [usize; 2] {
        [LABEL_BITS, LABEL_BITS + SLOT_BITS].map(|at| (self.narrow.queries >> at) as usize % (1 << SLOT_BITS))
    }

    #[inline(always)]
    fn has_slots(&self) -> bool {
        (self.narrow.queries % (1 << QUERIES_AT)) >> LABEL_BITS != 0
    }

    #[inline(always)]
    fn weight(&self) -> u64 {
        let [tcp, carry] = self.slots();
        weight(self.narrow.queries() | u64::from(carry != 0) << 15, tcp != 0)
    }
}

fn tcp_slot(queries: u64, rtt: Rtt) -> Option<Slot> {
    let [queries, sum] = [queries, rtt.sum_us].map(|wide| [wide as u32, (wide >> 32) as u32]);
    Some([queries[0], queries[1], sum[0], sum[1], rtt.samples.try_into().ok()?, rtt.min_us, rtt.max_us])
}

fn tcp_counts(&[a, b, c, d, samples, min_us, max_us]: &Slot) -> (u64, Rtt) {
    let wide = |low: u32, high: u32| u64::from(high) << 32 | u64::from(low);
    (wide(a, b), Rtt { samples: samples.into(), sum_us: wide(c, d), min_us, max_us })
}

/// Takes the counts that lose their row, or cannot be added to it.
pub trait Fold {
    fn narrow(&mut self, key: RowKey, narrow: Narrow);
    fn wide(&mut self, key: RowKey, figures: &Figures);
}

pub struct Table {
    key: Key,
    index: Index,
    /// It grows within its first capacity, so that what is never used is never touched.
    rows: Vec<Row>,
    slots: Slots,
    capacity: usize,
    hand: usize,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.clamp(1, (1 << SLOT_BITS) - 1);
        let (index, rows, slots) = (Index::new(capacity), Vec::with_capacity(capacity), Slots::new(capacity));
        Self { key: random_key(), index, rows, slots, capacity, hand: 0 }
    }

    /// How many more rows, or slots, there is room for.
    pub fn room(&self) -> usize {
        (self.capacity - self.rows.len()).min(self.slots.room())
    }

    #[inline(always)]
    pub fn hash(&self, key: RowKey) -> u64 {
        hash_of(&self.key, [key.bits(), key.label.into()])
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    /// Gives the row that most likely has this hash, and starts to fetch it.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> u32 {
        let at = self.index.guess(hash);
        prefetch_index(&self.rows, at as usize);
        at
    }

    /// In a full table, starts to fetch the buckets of the rows that are next to give way.
    #[inline(always)]
    pub fn prepare_for_newcomers(&self, newcomers: usize) {
        if self.rows.len() == self.capacity {
            for row in self.rows[self.hand..].iter().take(newcomers + newcomers / 4) {
                self.prefetch(self.hash(row.key()));
            }
        }
    }

    /// Adds to the row `guess` if that is the row of `key` and has room, and tells whether it did. It has no
    /// branch that depends on the row.
    #[inline(always)]
    pub fn try_guess(&mut self, guess: u32, key: RowKey, more: Narrow) -> bool {
        let Some(row) = self.rows.get_mut(guess as usize) else { return false };
        let is_right = row.is(key) & row.narrow.plus(more).fits();
        let mask = u64::from(is_right).wrapping_neg();
        row.narrow = row.narrow.plus(Narrow { queries: more.queries & mask, answers: more.answers & mask });
        is_right
    }

    #[inline(always)]
    fn find(&self, key: RowKey, hash: u64) -> Option<usize> {
        self.index.find(hash, |at| self.rows[at as usize].is(key)).map(|at| at as usize)
    }

    #[inline(always)]
    pub fn add(&mut self, key: RowKey, hash: u64, more: Narrow, fold: &mut impl Fold) {
        let Some(at) = self.find(key, hash) else {
            self.admit(Row::new(key, more), hash, fold);
            return;
        };
        let sum = self.rows[at].narrow.plus(more);
        if sum.fits() {
            self.rows[at].narrow = sum;
        } else {
            self.add_at(at, &more.widened(&Carry::default()), fold);
        }
    }

    #[inline(never)]
    pub fn add_wide(&mut self, key: RowKey, more: &Figures, fold: &mut impl Fold) {
        let hash = self.hash(key);
        let at =
            self.find(key, hash).unwrap_or_else(|| self.admit(Row::new(key, Narrow::default()), hash, fold));
        self.add_at(at, more, fold);
    }

    #[inline(never)]
    fn add_at(&mut self, at: usize, more: &Figures, fold: &mut impl Fold) {
        let row = self.rows[at];
        let mut sum = self.dissolve(&row);
        sum.merge(more);
        self.rows[at] = self.build(row.key(), &sum).unwrap_or_else(|| {
            fold.wide(row.key(), &sum);
            Row::new(row.key(), Narrow::default())
        });
    }

    /// A row with these figures, unless there are no slots for it.
    fn build(&mut self, key: RowKey, figures: &Figures) -> Option<Row> {
        let (mut narrow, carry) = Narrow::split(figures)?;
        let wanted = [tcp_slot(figures.counts.tcp_queries, figures.counts.rtt)?, carry];
        let [tcp, carry] = self.slots.store(wanted)?;
        narrow.queries |= ((carry as u64) << SLOT_BITS | tcp as u64) << LABEL_BITS;
        Some(Row::new(key, narrow))
    }

    #[inline(always)]
    fn figures(&self, row: &Row) -> Figures {
        if !row.has_slots() {
            return row.narrow.widened(&Carry::default());
        }
        let [tcp, carry] = row.slots();
        let mut figures = row.narrow.widened(self.slots.get(carry));
        (figures.counts.tcp_queries, figures.counts.rtt) = tcp_counts(self.slots.get(tcp));
        figures
    }

    /// Gives a row's figures, and frees its slots.
    #[inline(never)]
    fn dissolve(&mut self, row: &Row) -> Figures {
        let figures = self.figures(row);
        row.slots().into_iter().for_each(|number| self.slots.free(number));
        figures
    }

    #[inline(always)]
    fn admit(&mut self, row: Row, hash: u64, fold: &mut impl Fold) -> usize {
        if self.rows.len() < self.capacity {
            self.index.insert(hash, self.rows.len() as u32);
            self.rows.push(row);
            return self.rows.len() - 1;
        }
        let at = self.choose_small_row();
        let old = std::mem::replace(&mut self.rows[at], row);
        self.index.remove(self.hash(old.key()), at as u32);
        self.index.insert(hash, at as u32);
        if old.has_slots() {
            fold.wide(old.key(), &self.dissolve(&{ old }));
        } else {
            fold.narrow(old.key(), old.counts());
        }
        at
    }

    #[inline(always)]
    fn choose_small_row(&mut self) -> usize {
        let mut smallest = (u64::MAX, self.hand);
        for _ in 0..CANDIDATES {
            let weight = self.rows[self.hand].weight();
            smallest = if weight < smallest.0 { (weight, self.hand) } else { smallest };
            self.hand = if self.hand + 1 == self.capacity { 0 } else { self.hand + 1 };
            if smallest.0 <= 1 {
                break;
            }
        }
        smallest.1
    }

    /// The rows, IPv4 first and by address. The table must be cleared before it counts again.
    pub fn sorted(&mut self) -> impl Iterator<Item = (RowKey, Figures)> {
        let mut ipv4_rows = 0;
        for at in 0..self.rows.len() {
            let is_ipv4 = !self.rows[at].key().is_ipv6();
            self.rows.swap(at, ipv4_rows);
            ipv4_rows += usize::from(is_ipv4);
        }
        let (ipv4, ipv6) = self.rows.split_at_mut(ipv4_rows);
        ipv4.sort_unstable_by_key(|row| row.low);
        ipv6.sort_unstable_by_key(|row| row.key().bits());
        let is_used = |row: &&Row| row.narrow.queries >> LABEL_BITS | row.narrow.answers != 0;
        self.rows.iter().filter(is_used).map(
            #[inline(always)]
            |row| (row.key(), self.figures(row)),
        )
    }

    pub fn clear(&mut self) {
        if !self.rows.is_empty() {
            self.index.clear();
        }
        self.rows.clear();
        self.slots.clear();
        self.hand = 0;
    }
}
