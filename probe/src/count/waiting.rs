//! Messages that wait for the other half of their exchange, in fixed memory.
//!
//! Nearly every response comes before the next few hundred queries, so the newest wait in a table that stays
//! in the processor's first cache. Those that are pushed out of it go to a backlog. When that fills, a
//! share of them is kept by chance, whatever their age, and each then stands for the others.

use catchment_protocol::window::ResponseTimes;

use super::index::{INDEX_BYTES_PER_ROW, Index};
use super::queue::Ticket;

pub const PATIENCE_NS: u64 = ResponseTimes::MAX_US as u64 * 1000;
/// What a place in the backlog takes.
pub const WAITING_BYTES: usize = size_of::<Waiting<u64>>() + INDEX_BYTES_PER_ROW;
const NEWEST: usize = 256;
const NONE: u32 = u32::MAX;

/// `T` is what a sample will need of the message, in eight bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Waiting<T> {
    /// Of its addresses, ports and id. It is 0 in a free place.
    pub hash: u64,
    pub time_ns: u64,
    pub details: T,
    /// Its number among the suspects, if it is one.
    pub suspect: u16,
    pub ticket: Ticket,
    /// It stands for two to the power of this many messages.
    pub doublings: u8,
    /// The one before it in the backlog with the same hash.
    older: u32,
}

impl<T> Waiting<T> {
    #[inline(always)]
    pub fn new(hash: u64, time_ns: u64, details: T, suspect: u16, ticket: Ticket) -> Self {
        Self { hash, time_ns, details, suspect, ticket, doublings: 0, older: NONE }
    }
}

/// Keeps one in two for each doubling that is missing, and tells whether this is among them.
pub fn survives(doublings: &mut u8, wanted: u8, random: &mut fastrand::Rng) -> bool {
    let missing = wanted.saturating_sub(*doublings);
    *doublings += missing;
    missing == 0 || random.u64(..).leading_zeros() >= missing.into()
}

pub struct Backlog<T> {
    /// It has the newest of each hash.
    index: Index,
    /// In order of arrival. Free places are taken out when it is full.
    entries: Vec<Waiting<T>>,
    capacity: usize,
    doublings: u8,
    tidied_ns: u64,
    random: fastrand::Rng,
}

impl<T: Copy> Backlog<T> {
    pub fn new(capacity: usize, seed: u64) -> Self {
        let (index, entries) = (Index::new(capacity), Vec::with_capacity(capacity));
        Self { index, entries, capacity, doublings: 0, tidied_ns: 0, random: fastrand::Rng::with_seed(seed) }
    }

    /// Those for which `must_stay` holds are never left to chance. They must be under half of the capacity.
    #[inline(always)]
    pub fn push(&mut self, mut waiting: Waiting<T>, now_ns: u64, must_stay: impl Fn(&Waiting<T>) -> bool) {
        if self.entries.len() == self.capacity {
            self.tidy(now_ns, &must_stay);
        }
        if must_stay(&waiting) || survives(&mut waiting.doublings, self.doublings, &mut self.random) {
            self.entries.push(waiting);
            self.link(self.entries.len() - 1);
        }
    }

    fn link(&mut self, at: usize) {
        let hash = self.entries[at].hash;
        self.entries[at].older = self.unlink(hash).unwrap_or(NONE);
        self.index.insert(hash, at as u32);
    }

    fn unlink(&mut self, hash: u64) -> Option<u32> {
        let at = self.index.find(hash, |at| self.entries[at as usize].hash == hash)?;
        self.index.remove(hash, at);
        Some(at)
    }

    /// The newest with this hash.
    #[inline(never)]
    pub fn take(&mut self, hash: u64) -> Option<Waiting<T>> {
        let at = self.unlink(hash)? as usize;
        let waiting = self.entries[at];
        self.entries[at].hash = 0;
        if waiting.older != NONE {
            self.index.insert(hash, waiting.older);
        }
        // Under usual traffic this keeps the backlog within a few pages of memory.
        while self.entries.pop_if(|last| last.hash == 0).is_some() {}
        Some(waiting)
    }

    /// Finds out, once in a while, whether a flood is over.
    pub fn advance(&mut self, now_ns: u64, must_stay: impl Fn(&Waiting<T>) -> bool) {
        if self.doublings > 0 && self.tidied_ns.abs_diff(now_ns) > PATIENCE_NS / 4 {
            self.tidy(now_ns, &must_stay);
        }
    }

    #[cold]
    fn tidy(&mut self, now_ns: u64, must_stay: &impl Fn(&Waiting<T>) -> bool) {
        let Self { entries, capacity, doublings, random, .. } = self;
        entries.retain(|waiting| waiting.hash != 0 && waiting.time_ns.abs_diff(now_ns) <= PATIENCE_NS);
        if entries.len() < *capacity / 4 {
            *doublings = doublings.saturating_sub((*capacity / 2 / entries.len().max(1)).ilog2() as u8);
        }
        while entries.len() > *capacity / 4 * 3 {
            *doublings += 1;
            entries.retain_mut(|waiting| {
                must_stay(waiting) || survives(&mut waiting.doublings, *doublings, random)
            });
        }
        self.index.clear();
        (0..self.entries.len()).for_each(|at| self.link(at));
        self.tidied_ns = now_ns;
    }

    pub fn clear(&mut self) {
        if !self.entries.is_empty() {
            self.index.clear();
        }
        self.entries.clear();
        self.doublings = 0;
    }
}

#[repr(C, align(64))]
pub struct WaitingRoom<T> {
    newest: [Waiting<T>; NEWEST],
    pub backlog: Backlog<T>,
}

impl<T: Copy + Default> WaitingRoom<T> {
    pub fn new(backlog: usize, seed: u64) -> Self {
        Self { newest: [Waiting::default(); NEWEST], backlog: Backlog::new(backlog, seed) }
    }

    /// Where the newest with this hash is, unless that is in the backlog. It stands for itself alone.
    #[inline(always)]
    pub fn place(&mut self, hash: u64) -> &mut Waiting<T> {
        &mut self.newest[(hash >> 8) as usize % NEWEST]
    }

    #[inline(always)]
    pub fn add(&mut self, waiting: Waiting<T>, must_stay: impl Fn(&Waiting<T>) -> bool) -> &mut Waiting<T> {
        if self.place(waiting.hash).hash != 0 {
            self.push_out(waiting.hash, waiting.time_ns, must_stay);
        }
        let place = self.place(waiting.hash);
        *place = waiting;
        place
    }

    #[cold]
    fn push_out(&mut self, hash: u64, now_ns: u64, must_stay: impl Fn(&Waiting<T>) -> bool) {
        let older = *self.place(hash);
        self.backlog.push(older, now_ns, must_stay);
    }

    /// The newest with this hash. A query that is sent again is more likely lost than answered late.
    pub fn take(&mut self, hash: u64) -> Option<Waiting<T>> {
        let place = self.place(hash);
        if place.hash != hash {
            return self.backlog.take(hash);
        }
        place.hash = 0;
        Some(Waiting { hash, ..*place })
    }

    pub fn clear(&mut self) {
        self.newest.fill(Waiting::default());
        self.backlog.clear();
    }
}
