//! Every message's row: its client's, or else its prefix's, or else the overflow row of its label.

use catchment_protocol::window::{ClientSketch, Counts, Sketch};

use super::figures::{Carry, Figures, Narrow};
use super::meter::Meter;
use super::packed::{Entry, Packed};
use super::place::{HostBits, Place};
use super::queue::{QUEUED, Queue, Ticket};
use super::table::{Fold, RowKey, TABLE_BYTES_PER_ROW, Table};
use crate::decode::address_of;

const CLIENTS_PER_PREFIX_ROW: usize = 20;
/// What room for one client row takes, with its share of the prefix rows.
pub const BYTES_PER_ROW: usize = TABLE_BYTES_PER_ROW + TABLE_BYTES_PER_ROW.div_ceil(CLIENTS_PER_PREFIX_ROW);

pub struct Clients {
    clients: Queue,
    folded: Folded,
}

/// All that is not in a client's own row.
struct Folded {
    /// Host bits that are never kept.
    truncated: HostBits,
    keeps_whole: bool,
    prefixes: Queue,
    overflow: Overflow,
    clients: ClientSketch,
    queries: u64,
}

/// By label. Small counts add up in the first list for as long as they fit.
struct Overflow(Box<[Narrow; 256]>, Vec<Figures>);

impl Overflow {
    #[inline(never)]
    fn widen(&mut self, label: usize) {
        self.1[label].merge(&std::mem::take(&mut self.0[label]).widened(&Carry::default()));
    }
}

impl Fold for Overflow {
    #[inline(always)]
    fn narrow(&mut self, key: RowKey, narrow: Narrow) {
        let label = usize::from(key.label);
        if !self.0[label].plus(narrow).fits() {
            self.widen(label);
        }
        self.0[label] = self.0[label].plus(narrow);
    }

    fn wide(&mut self, key: RowKey, figures: &Figures) {
        self.1[usize::from(key.label)].merge(figures);
    }
}

impl Folded {
    /// A truncated client has no row of its own, so only the sketch can tell how many there were.
    #[cold]
    fn truncate(&mut self, bits: u128, label: u8, queries: u64) -> u128 {
        let key = RowKey::new(bits, label);
        let host_bits = self.truncated.of(key.is_ipv6());
        if host_bits > 0 && queries > 0 {
            self.clients.insert(address_of(key.bits(), key.is_ipv6()));
        }
        Place::new(bits, key.is_ipv6(), host_bits).last
    }

    #[inline(always)]
    fn key(&mut self, client: u128, label: u8, queries: u64) -> RowKey {
        RowKey::new(if self.keeps_whole { client } else { self.truncate(client, label, queries) }, label)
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
        self.prefixes.push(key, narrow, &mut self.overflow);
    }

    fn wide(&mut self, client: RowKey, figures: &Figures) {
        let key = self.prefix_for(client, figures.counts.queries);
        self.prefixes.table.add_wide(key, figures, &mut self.overflow);
    }
}

impl Clients {
    pub fn new(rows: usize, truncated: HostBits) -> Self {
        let sketch = Sketch::preallocated;
        let folded = Folded {
            truncated,
            keeps_whole: truncated == HostBits::NONE,
            prefixes: Queue::new(Table::new(rows / CLIENTS_PER_PREFIX_ROW)),
            overflow: Overflow(Box::new([Narrow::default(); 256]), vec![Figures::default(); 256]),
            clients: ClientSketch { ipv4: sketch(), ipv6: sketch(), ipv6_networks: sketch() },
            queries: 0,
        };
        Self { clients: Queue::new(Table::new(rows)), folded }
    }

    pub fn truncated(&self) -> HostBits {
        self.folded.truncated
    }

    /// Whether the next packets might make rows fold.
    pub fn is_nearly_full(&self) -> bool {
        self.clients.table.room() < 4 * QUEUED
    }

    #[inline(always)]
    pub fn add_udp_query(&mut self, client: u128, label: u8) -> Ticket {
        self.clients.push(self.folded.key(client, label, 1), Narrow::QUERY, &mut self.folded)
    }

    #[inline(always)]
    pub fn add_response(&mut self, client: u128, label: u8, response: Narrow, ticket: Ticket) {
        let key = self.folded.key(client, label, 0);
        if !self.clients.join(key, response, ticket) {
            self.clients.push(key, response, &mut self.folded);
        }
    }

    #[inline(never)]
    pub fn add(&mut self, client: u128, label: u8, counts: Counts) {
        let key = self.folded.key(client, label, counts.queries);
        self.clients.table.add_wide(key, &Figures { counts, ..Figures::default() }, &mut self.folded);
    }

    /// Empties the tables. Gives their rows, the clients without one, and the queries that were folded.
    pub fn take(&mut self, meter: &Meter) -> (Packed, ClientSketch, u64) {
        self.clients.flush(&mut self.folded);
        let Folded { truncated, prefixes, overflow, clients: sketch, queries, .. } = &mut self.folded;
        prefixes.flush(overflow);
        (0..overflow.0.len()).for_each(|label| overflow.widen(label));
        let (clients, prefixes) = (&mut self.clients.table, &mut prefixes.table);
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
        let folded = prefixes.sorted().map(entry(HostBits::FOLDED)).chain(Entry::overflow_rows(&overflow.1));
        let taken =
            (Packed::of_both(clients.sorted().map(entry(HostBits::NONE)), folded, meter), sketch.clone());
        clients.clear();
        prefixes.clear();
        overflow.1.fill(Figures::default());
        [&mut sketch.ipv4, &mut sketch.ipv6, &mut sketch.ipv6_networks].into_iter().for_each(Sketch::clear);
        (taken.0, taken.1, std::mem::take(queries))
    }
}
