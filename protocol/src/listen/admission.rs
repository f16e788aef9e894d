//! Which connections stay when there are too many.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::Limits;
use crate::auth::peer_network;

const MAX_KNOWN_PEERS: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Admission {
    limits: Limits,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    next_id: u64,
    open: BTreeMap<u64, Connection>,
    /// The last peers that were served. Their new connections outlast those of strangers.
    known: VecDeque<IpAddr>,
    warned: Option<Instant>,
}

struct Connection {
    peer: IpAddr,
    served: bool,
    /// Since when it has had no request to answer.
    idle_since: Option<Instant>,
    close: CancellationToken,
}

impl Table {
    /// Of one peer's connections, either those never served or those served and idle give way, whichever
    /// are more. So a reader keeps its place among strangers at its address, and among idle readers too.
    fn least_needed_of(&self, peer: IpAddr) -> Option<u64> {
        let own = || self.open.iter().filter(move |(_, open)| open.peer == peer);
        let mut strangers = own().filter(|(_, open)| !open.served);
        let idle = own().filter(|(_, open)| open.served && open.idle_since.is_some());
        let victim = if idle.clone().count() > strangers.clone().count() {
            idle.min_by_key(|(_, open)| open.idle_since)
        } else {
            strangers.next()
        };
        victim.map(|(id, _)| *id)
    }

    fn warn(&mut self, peer: IpAddr, what: &str) {
        if self.warned.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            self.warned = Some(Instant::now());
            tracing::warn!(%peer, "{what}, because the connections in [limits] are used up");
        }
    }
}

/// Marks a connection as answering a request, until it is dropped.
pub(super) struct Busy {
    id: u64,
    admission: Admission,
}

/// A connection's place, given up when dropped.
pub(super) struct Seat {
    id: u64,
    admission: Admission,
    pub(super) displaced: CancellationToken,
}

impl Admission {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, table: Arc::default() }
    }

    /// A full table displaces instead of refusing, or idle strangers could keep the reader out.
    pub(super) fn admit(&self, peer: IpAddr) -> Option<Seat> {
        let peer = peer_network(peer);
        let mut table = self.table();
        let mut held = HashMap::<IpAddr, usize>::new();
        table.open.values().for_each(|open| *held.entry(open.peer).or_default() += 1);
        let victim = if held.get(&peer).is_some_and(|&count| count >= self.limits.connections_per_peer) {
            let victim = table.least_needed_of(peer);
            if victim.is_none() {
                table.warn(peer, "a reader was turned away");
            }
            Some(victim?)
        } else if table.open.len() >= self.limits.connections {
            let worth = |open: &Connection| {
                let is_answering = open.served && open.idle_since.is_none();
                (open.served, is_answering, table.known.contains(&open.peer), Reverse(held[&open.peer]))
            };
            table.open.iter().min_by_key(|(_, open)| worth(open)).map(|(id, _)| *id)
        } else {
            None
        };
        if let Some(victim) = victim.and_then(|id| table.open.remove(&id)) {
            victim.close.cancel();
            if victim.served {
                table.warn(victim.peer, "an idle or slow reader gave way");
            }
        }
        let (id, close) = (table.next_id, CancellationToken::new());
        table.next_id += 1;
        table.open.insert(
            id,
            Connection { peer, served: false, idle_since: Some(Instant::now()), close: close.clone() },
        );
        Some(Seat { id, admission: self.clone(), displaced: close })
    }

    pub(super) fn close_all(&self) {
        self.table().open.values().for_each(|open| open.close.cancel());
    }

    fn set_idle_since(&self, id: u64, since: Option<Instant>) {
        self.table().open.entry(id).and_modify(|open| open.idle_since = since);
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seat {
    pub(super) fn busy(&self) -> Busy {
        self.admission.set_idle_since(self.id, None);
        Busy { id: self.id, admission: self.admission.clone() }
    }

    pub(super) fn mark_served(&self) {
        let Table { open, known, .. } = &mut *self.admission.table();
        let Some(connection) = open.get_mut(&self.id) else { return };
        connection.served = true;
        known.retain(|peer| *peer != connection.peer);
        known.truncate(MAX_KNOWN_PEERS - 1);
        known.push_front(connection.peer);
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.admission.set_idle_since(self.id, Some(Instant::now()));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.admission.table().open.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admission(connections: usize, connections_per_peer: usize) -> Admission {
        Admission::new(Limits { connections, connections_per_peer, ..Limits::default() })
    }

    #[test]
    fn strangers_displace_each_other_and_not_the_reader() {
        let admission = admission(4, 2);
        let reader = admission.admit([192, 0, 2, 1].into()).unwrap();
        reader.mark_served();
        let strangers = Vec::from_iter((0..50).map(|n| admission.admit([198, 51, 100, n].into()).unwrap()));
        assert!(!reader.displaced.is_cancelled());
        assert_eq!(strangers.iter().filter(|seat| !seat.displaced.is_cancelled()).count(), 3);
    }

    #[test]
    fn a_reader_that_reconnects_outlasts_strangers_before_it_is_served() {
        let admission = admission(4, 2);
        admission.admit([192, 0, 2, 1].into()).unwrap().mark_served();
        let again = admission.admit([192, 0, 2, 1].into()).unwrap();
        let _strangers = Vec::from_iter((0..50).map(|n| admission.admit([198, 51, 100, n].into())));
        assert!(!again.displaced.is_cancelled());
    }

    #[test]
    fn at_one_address_a_reader_outlasts_both_strangers_and_idle_readers() {
        let admission = admission(16, 16);
        let admit = || admission.admit([192, 0, 2, 1].into()).unwrap();
        let idle_reader = || Some(admit()).inspect(Seat::mark_served).unwrap();
        let kept_alive = idle_reader();
        let strangers = Vec::from_iter((0..50).map(|_| admit()));
        assert!(!kept_alive.displaced.is_cancelled());
        drop(strangers);

        let idle = Vec::from_iter((0..15).map(|_| idle_reader()));
        let waiting = admit();
        let _more = Vec::from_iter((0..50).map(|_| idle_reader()));
        assert!(!waiting.displaced.is_cancelled() && idle[0].displaced.is_cancelled());
    }

    #[test]
    fn one_ipv6_network_is_one_peer() {
        let admission = admission(10, 1);
        let first = admission.admit("2001:db8::1".parse().unwrap()).unwrap();
        first.mark_served();
        let _answering = first.busy();
        assert!(admission.admit("2001:db8::2".parse().unwrap()).is_none());
        drop(first);
        assert!(admission.admit("2001:db8::2".parse().unwrap()).is_some());
    }
}
