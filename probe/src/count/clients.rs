//! Every message's row: its client's, or else its prefix's, or else the overflow row of its label.

use catchment_protocol::window::{ClientSketch, Counts, Sketch};

use super::figures::{Carry, Figures, Narrow};
use super::meter::Meter;
use super::packed::{Entry, Packed, merge};
use super::place::{HostBits, Place};
use super::table::{Fold, RowKey, TABLE_BYTES_PER_ROW, Table};
use crate::decode::address_of;

const CLIENTS_PER_PREFIX_ROW: usize = 20;
/// What room for one client row takes, with its share of the prefix rows.
pub const BYTES_PER_ROW: usize = TABLE_BYTES_PER_ROW + TABLE_BYTES_PER_ROW.div_ceil(CLIENTS_PER_PREFIX_ROW);
/// Messages are looked up this many at a time, so that their cache misses overlap.
const BATCH: usize = u64::BITS as usize;

/// Where in its batch a query waited. A response that finds it still there needs no lookup of its own.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ticket(u8);

pub struct Clients {
    pending: [(RowKey, Narrow); BATCH],
    pending_len: usize,
    clients: Table,
    folded: Folded,
}

/// All that is not in a client's own row.
struct Folded {
    /// Host bits that are never kept.
    truncated: HostBits,
    prefixes: Table,
    overflow: Overflow,
    clients: ClientSketch,
    queries: u64,
}

/// By label.
struct Overflow(Vec<Figures>);

impl Fold for Overflow {
    #[inline(always)]
    fn narrow(&mut self, key: RowKey, narrow: Narrow) {
        self.wide(key, &narrow.widened(&Carry::default()));
    }

    #[inline(always)]
    fn wide(&mut self, key: RowKey, figures: &Figures) {
        self.0[usize::from(key.label)].merge(figures);
    }
}

impl Folded {
    /// A truncated client has no row of its own, so only the sketch can tell how many there were.
    fn truncate(&mut self, key: RowKey, queries: u64) -> RowKey {
        let host_bits = self.truncated.of(key.is_ipv6());
        if host_bits > 0 && queries > 0 {
            self.clients.insert(address_of(key.bits(), key.is_ipv6()));
        }
        RowKey::new(Place::new(key.bits(), key.is_ipv6(), host_bits).last, key.label)
    }

    /// Notes that a client has lost its row, and gives its prefix.
    #[inline(always)]
    fn prefix_for(&mut self, client: RowKey, queries: u64) -> RowKey {
        let ipv6 = client.is_ipv6();
        if queries > 0 && self.truncated.of(ipv6) == 0 {
            self.clients.insert(address_of(client.bits(), ipv6));
        }
        self.queries += queries;
        RowKey::new(Place::new(client.bits(), ipv6, HostBits::FOLDED.of(ipv6)).last, client.label)
    }
}

impl Fold for Folded {
    #[inline(always)]
    fn narrow(&mut self, client: RowKey, narrow: Narrow) {
        let key = self.prefix_for(client, narrow.queries());
        self.prefixes.add(key, self.prefixes.hash(key), narrow, &mut self.overflow);
    }

    fn wide(&mut self, client: RowKey, figures: &Figures) {
        let key = self.prefix_for(client, figures.counts.queries);
        self.prefixes.add_wide(key, figures, &mut self.overflow);
    }
}

impl Clients {
    pub fn new(rows: usize, truncated: HostBits) -> Self {
        let sketch = Sketch::preallocated;
        let folded = Folded {
            truncated,
            prefixes: Table::new(rows / CLIENTS_PER_PREFIX_ROW),
            overflow: Overflow(vec![Figures::default(); 256]),
            clients: ClientSketch { ipv4: sketch(), ipv6: sketch(), ipv6_networks: sketch() },
            queries: 0,
        };
        Self { pending: [Default::default(); BATCH], pending_len: 0, clients: Table::new(rows), folded }
    }

    pub fn truncated(&self) -> HostBits {
        self.folded.truncated
    }

    /// Whether the next packets might make rows fold.
    pub fn is_nearly_full(&self) -> bool {
        self.clients.room() < 4 * BATCH
    }

    #[inline(always)]
    fn push(&mut self, key: RowKey, narrow: Narrow) -> Ticket {
        if self.pending_len >= BATCH {
            self.flush();
        }
        let at = self.pending_len % BATCH;
        (self.pending[at], self.pending_len) = ((key, narrow), at + 1);
        Ticket(at as u8)
    }

    #[inline(always)]
    pub fn add_udp_query(&mut self, client: u128, label: u8) -> Ticket {
        self.push(RowKey::new(client, label), Narrow::QUERY)
    }

    #[inline(always)]
    pub fn add_response(&mut self, client: u128, label: u8, response: Narrow, Ticket(at): Ticket) {
        let (key, at) = (RowKey::new(client, label), usize::from(at) % BATCH);
        let (waiting, narrow) = &mut self.pending[at];
        if (at < self.pending_len) & (*waiting == key) & (narrow.answers == 0) {
            narrow.answers = response.answers;
        } else {
            self.push(key, response);
        }
    }

    #[inline(never)]
    fn flush(&mut self) {
        let pending = &mut self.pending[..std::mem::take(&mut self.pending_len).min(BATCH)];
        let (clients, folded, len) = (&mut self.clients, &mut self.folded, pending.len());
        if folded.truncated != HostBits::NONE {
            pending.iter_mut().for_each(|(key, narrow)| *key = folded.truncate(*key, narrow.queries()));
        }
        let (mut hashes, mut guesses) = ([0; BATCH], [0; BATCH]);
        for (hash, (key, _)) in hashes.iter_mut().zip(&*pending) {
            *hash = clients.hash(*key);
        }
        clients.fetch(&hashes[..len]);
        for (guess, hash) in guesses.iter_mut().zip(&hashes[..len]) {
            *guess = clients.guess(*hash);
        }
        clients.fetch_rows(&guesses[..len]);
        let mut missed = 0u64;
        for (at, (guess, (key, narrow))) in guesses.iter().zip(&*pending).enumerate() {
            missed |= u64::from(!clients.try_guess(*guess, *key, *narrow)) << at;
        }
        clients.prepare_for_newcomers(missed.count_ones() as usize);
        while missed != 0 {
            let at = missed.trailing_zeros() as usize;
            missed &= missed - 1;
            clients.add(pending[at].0, hashes[at], pending[at].1, folded);
        }
    }

    #[inline(never)]
    pub fn add(&mut self, client: u128, label: u8, counts: Counts) {
        let key = self.folded.truncate(RowKey::new(client, label), counts.queries);
        self.clients.add_wide(key, &Figures { counts, ..Figures::default() }, &mut self.folded);
    }

    /// Empties the tables. Gives their rows, the clients without one, and the queries that were folded.
    pub fn take(&mut self, meter: &Meter) -> (Packed, ClientSketch, u64) {
        self.flush();
        let Folded { truncated, prefixes, overflow, clients: sketch, queries } = &mut self.folded;
        let truncated = *truncated;
        let entry = |least: HostBits| {
            move |(key, figures): (RowKey, Figures)| {
                let host_bits = truncated.of(key.is_ipv6()).max(least.of(key.is_ipv6()));
                Entry {
                    place: Place::new(key.bits(), key.is_ipv6(), host_bits),
                    label: key.label.into(),
                    figures,
                }
            }
        };
        let rows = merge(
            self.clients.sorted().map(entry(HostBits::NONE)),
            prefixes.sorted().map(entry(HostBits::FOLDED)),
        );
        let taken = (Packed::of(rows.chain(Entry::overflow_rows(&overflow.0)), meter), sketch.clone());
        self.clients.clear();
        prefixes.clear();
        overflow.0.fill(Figures::default());
        [&mut sketch.ipv4, &mut sketch.ipv6, &mut sketch.ipv6_networks].into_iter().for_each(Sketch::clear);
        (taken.0, taken.1, std::mem::take(queries))
    }
}
