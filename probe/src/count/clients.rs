//! Every query's row: its client's, or else its prefix's, or else the overflow row of its label.

use catchment_protocol::window::{ClientSketch, Counts};

use super::packed::{Entry, Meter, Packed, merge};
use super::place::{HostBits, Place};
use super::table::{Displaced, RowKey, TABLE_BYTES_PER_ROW, Table};
use crate::decode::address_of;

const CLIENTS_PER_PREFIX_ROW: usize = 20;
/// What room for one client row takes, with its share of the prefix rows.
pub const BYTES_PER_ROW: usize = TABLE_BYTES_PER_ROW + TABLE_BYTES_PER_ROW.div_ceil(CLIENTS_PER_PREFIX_ROW);
/// UDP queries are looked up this many at a time, so that their cache misses overlap.
const BATCH: usize = u64::BITS as usize;
const UDP_QUERY: Counts = Counts { queries: 1, tcp_queries: 0, rtt: super::packed::NO_RTT };

pub struct Clients {
    pending: [RowKey; BATCH],
    pending_len: usize,
    /// Host bits that are never kept.
    truncated: HostBits,
    clients: Table,
    prefixes: Table,
    overflow: Vec<Counts>,
    folded: ClientSketch,
    folded_queries: u64,
}

impl Clients {
    pub fn new(rows: usize, truncated: HostBits) -> Self {
        let sketch = catchment_protocol::window::Sketch::preallocated;
        Self {
            pending: [RowKey::default(); BATCH],
            pending_len: 0,
            truncated,
            clients: Table::new(rows),
            prefixes: Table::new(rows / CLIENTS_PER_PREFIX_ROW),
            overflow: vec![Counts::default(); 256],
            folded: ClientSketch { ipv4: sketch(), ipv6: sketch(), ipv6_networks: sketch() },
            folded_queries: 0,
        }
    }

    pub fn truncated(&self) -> HostBits {
        self.truncated
    }

    /// Whether the next packets might make rows fold.
    pub fn is_nearly_full(&self) -> bool {
        self.clients.room() < 4 * BATCH
    }

    #[inline(always)]
    pub fn add_udp_query(&mut self, client: u128, label: u8) {
        self.pending[self.pending_len % BATCH] = RowKey::new(client, label);
        self.pending_len += 1;
        if self.pending_len == BATCH {
            self.flush();
        }
    }

    #[inline(never)]
    fn flush(&mut self) {
        let len = std::mem::take(&mut self.pending_len).min(BATCH);
        if self.truncated != HostBits::NONE {
            (0..len).for_each(|at| self.pending[at] = self.truncate(self.pending[at], 1));
        }
        let (mut hashes, mut guesses) = ([0; BATCH], [0; BATCH]);
        for (hash, key) in hashes.iter_mut().zip(&self.pending[..len]) {
            *hash = self.clients.hash(*key);
        }
        self.clients.fetch(&hashes[..len]);
        for (guess, hash) in guesses.iter_mut().zip(&hashes[..len]) {
            *guess = self.clients.guess(*hash);
        }
        self.clients.fetch_rows(&guesses[..len]);
        let mut missed = 0u64;
        for (at, guess) in guesses[..len].iter().enumerate() {
            missed |= u64::from(!self.clients.try_guess(*guess, self.pending[at])) << at;
        }
        self.clients.prepare_for_newcomers(missed.count_ones() as usize);
        while missed != 0 {
            let at = missed.trailing_zeros() as usize;
            missed &= missed - 1;
            let displaced = self.clients.add(self.pending[at], hashes[at], &UDP_QUERY);
            self.fold(displaced);
        }
    }

    #[inline(never)]
    pub fn add(&mut self, client: u128, label: u8, counts: &Counts) {
        let key = self.truncate(RowKey::new(client, label), counts.queries);
        let displaced = self.clients.add(key, self.clients.hash(key), counts);
        self.fold(displaced);
    }

    /// A truncated client has no row of its own, so only the sketch can tell how many there were.
    fn truncate(&mut self, key: RowKey, queries: u64) -> RowKey {
        let host_bits = self.truncated.of(key.is_ipv6());
        if host_bits > 0 && queries > 0 {
            self.folded.insert(address_of(key.bits(), key.is_ipv6()));
        }
        RowKey::new(Place::new(key.bits(), key.is_ipv6(), host_bits).last, key.label)
    }

    #[inline(always)]
    fn fold(&mut self, displaced: Displaced) {
        let Some((client, counts)) = displaced else { return };
        let ipv6 = client.is_ipv6();
        if counts.queries > 0 && self.truncated.of(ipv6) == 0 {
            self.folded.insert(address_of(client.bits(), ipv6));
        }
        self.folded_queries += counts.queries;
        let key = RowKey::new(Place::new(client.bits(), ipv6, HostBits::FOLDED.of(ipv6)).last, client.label);
        if let Some((prefix, counts)) = self.prefixes.add(key, self.prefixes.hash(key), &counts) {
            self.overflow[usize::from(prefix.label)].merge(&counts);
        }
    }

    /// Empties the tables. Gives their rows, the clients without one, and the queries that were folded.
    pub fn take(&mut self, meter: &Meter) -> (Packed, ClientSketch, u64) {
        self.flush();
        let truncated = self.truncated;
        let entry = |least: HostBits| {
            move |(key, counts): (RowKey, Counts)| {
                let host_bits = truncated.of(key.is_ipv6()).max(least.of(key.is_ipv6()));
                Entry {
                    place: Place::new(key.bits(), key.is_ipv6(), host_bits),
                    label: key.label.into(),
                    counts,
                }
            }
        };
        let (clients, prefixes) = (self.clients.sorted(), self.prefixes.sorted());
        let rows = merge(clients.map(entry(HostBits::NONE)), prefixes.map(entry(HostBits::FOLDED)));
        let packed = Packed::of(rows.chain(Entry::overflow_rows(&self.overflow)), meter);
        let folded = self.folded.clone();
        self.clients.clear();
        self.prefixes.clear();
        self.overflow.fill(Counts::default());
        self.folded.ipv4.clear();
        self.folded.ipv6.clear();
        self.folded.ipv6_networks.clear();
        (packed, folded, std::mem::take(&mut self.folded_queries))
    }
}
