//! The limit on guessing.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const FREE_FAILURES: u32 = 10;
const FORGIVEN_AFTER: Duration = Duration::from_secs(6);
const MAX_PEERS: usize = 1024;

/// Allows each peer ten failed attempts, and then ten a minute. There is no shared allowance, so one
/// peer's failures never count against another.
#[derive(Debug, Default)]
pub struct FailureLimit {
    /// When each peer's failures will all be forgiven.
    forgiven_at: Mutex<HashMap<IpAddr, Instant>>,
}

impl FailureLimit {
    /// Call before checking credentials. The attempt counts as failed until [`Self::succeeded`], so
    /// that parallel guesses gain nothing. The error is how long the peer must wait.
    pub fn begin(&self, peer: IpAddr, now: Instant) -> Result<(), Duration> {
        let peer = peer_network(peer);
        let mut peers = self.forgiven_at.lock().unwrap_or_else(PoisonError::into_inner);
        let forgiven_at = peers.get(&peer).map_or(now, |&at| at.max(now)) + FORGIVEN_AFTER;
        let wait = (forgiven_at - now).saturating_sub(FORGIVEN_AFTER * FREE_FAILURES);
        if !wait.is_zero() {
            return Err(wait);
        }
        if peers.len() >= MAX_PEERS && !peers.contains_key(&peer) {
            let mildest = peers.iter().min_by_key(|(_, at)| **at).map(|(peer, _)| *peer);
            peers.remove(&mildest.unwrap_or(peer));
        }
        peers.insert(peer, forgiven_at);
        Ok(())
    }

    /// Takes back one attempt. Earlier failures stand, or a valid account could launder guesses.
    pub fn succeeded(&self, peer: IpAddr) {
        let mut peers = self.forgiven_at.lock().unwrap_or_else(PoisonError::into_inner);
        peers.entry(peer_network(peer)).and_modify(|at| *at = at.checked_sub(FORGIVEN_AFTER).unwrap_or(*at));
    }
}

/// An IPv4 address, or the /64 in which one IPv6 host may choose any address.
pub(crate) fn peer_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        ipv4 => ipv4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_eleventh_failure_waits_and_successes_are_free() {
        let (limit, peer, now) = (FailureLimit::default(), IpAddr::from([192, 0, 2, 1]), Instant::now());
        for _ in 0..100 {
            limit.begin(peer, now).unwrap();
            limit.succeeded(peer);
        }
        (0..10).for_each(|_| limit.begin(peer, now).unwrap());
        assert_eq!(limit.begin(peer, now), Err(FORGIVEN_AFTER));
        assert_eq!(limit.begin(peer, now + FORGIVEN_AFTER), Ok(()));
    }

    #[test]
    fn many_peers_neither_grow_the_table_nor_free_a_guesser_nor_bar_a_newcomer() {
        let (limit, guesser, now) = (FailureLimit::default(), IpAddr::from([192, 0, 2, 1]), Instant::now());
        while limit.begin(guesser, now).is_ok() {}
        for number in 0..2 * MAX_PEERS as u32 {
            assert_eq!(limit.begin(number.to_be_bytes().into(), now), Ok(()));
        }
        assert_eq!(limit.forgiven_at.lock().unwrap().len(), MAX_PEERS);
        assert!(limit.begin(guesser, now).is_err());
    }
}
