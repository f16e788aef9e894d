//! Counts on their way into a table, whose buckets and rows are seldom in the processor's cache.
//!
//! A bucket is fetched when its counts arrive, the row at the end of their batch, and they are added at the
//! end of the next. So nothing waits for memory.

use super::figures::Narrow;
use super::table::{Fold, Row, RowKey, Table};

const BATCH: usize = u32::BITS as usize;
pub const QUEUED: usize = 2 * BATCH;
/// The answers of a place whose counts are in the table. No response can join those.
const GONE: u64 = u64::MAX;

/// Where in the queue a query waited. A response that finds it still there needs no lookup of its own.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ticket(u8);

pub struct Queue {
    pub table: Table,
    /// Two batches. One fills while the rows of the other are fetched.
    counts: [Row; QUEUED],
    hashes: [u64; QUEUED],
    /// The rows of the batch that is not being filled.
    guesses: [u32; BATCH],
    guessed: usize,
    next: usize,
}

impl Queue {
    pub fn new(table: Table) -> Self {
        let counts = [Row::new(RowKey::default(), Narrow { queries: 0, answers: GONE }); QUEUED];
        Self { table, counts, hashes: [0; QUEUED], guesses: [0; BATCH], guessed: 0, next: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, key: RowKey, more: Narrow, fold: &mut impl Fold) -> Ticket {
        let (at, hash) = (self.next % QUEUED, self.table.hash(key));
        self.table.prefetch(hash);
        (self.counts[at], self.hashes[at], self.next) = (Row::new(key, more), hash, at + 1);
        if self.next.is_multiple_of(BATCH) {
            std::hint::cold_path();
            self.turn(at / BATCH, BATCH, fold);
        }
        Ticket(at as u8)
    }

    /// Adds a response to its query, and tells whether that was still here.
    #[inline(always)]
    pub fn join(&mut self, key: RowKey, response: Narrow, Ticket(at): Ticket) -> bool {
        let query = &mut self.counts[usize::from(at) % QUEUED];
        let is_here = query.is(key) & (query.narrow.answers == 0);
        if is_here {
            query.narrow.answers = response.answers;
        }
        is_here
    }

    /// Ends a batch of this length, and adds the other one to the table.
    #[inline(never)]
    fn turn(&mut self, batch: usize, len: usize, fold: &mut impl Fold) {
        let (table, other) = (&mut self.table, (batch + 1) % 2 * BATCH);
        let (counts, hashes) = (&mut self.counts[other..][..BATCH], &self.hashes[other..][..BATCH]);
        let mut missed = 0u32;
        for at in (0..self.guessed.min(BATCH)).rev() {
            let is_added = table.try_guess(self.guesses[at], counts[at].key(), counts[at].counts());
            missed = missed << 1 | u32::from(!is_added);
        }
        let newcomers = missed.count_ones() as usize;
        while missed != 0 {
            let at = missed.trailing_zeros() as usize;
            missed &= missed - 1;
            table.add(counts[at].key(), hashes[at], counts[at].counts(), fold);
        }
        table.prepare_for_newcomers(newcomers);
        for counts in counts {
            counts.narrow.answers = GONE;
        }
        for (guess, &hash) in self.guesses.iter_mut().zip(&self.hashes[batch % 2 * BATCH..][..len]) {
            *guess = table.guess(hash);
        }
        self.guessed = len;
    }

    /// Adds all that waits to the table.
    pub fn flush(&mut self, fold: &mut impl Fold) {
        let (batch, len) = (self.next / BATCH % 2, std::mem::take(&mut self.next) % BATCH);
        self.turn(batch, len, fold);
        self.turn(batch + 1, 0, fold);
    }
}
