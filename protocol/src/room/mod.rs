//! A fixed budget for answers in flight, in which slow peers give way.
//!
//! Turns are given in the order that they are asked for. While nobody waits, a holder may be as slow as
//! it likes. Otherwise the one that has fallen furthest behind the least pace must give up its turn.

mod sending;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

pub(crate) use self::sending::HangUp;
pub use self::sending::{Caller, budget_large_answers};

/// An answer of up to this size needs no turn, so it never waits behind large ones.
pub const SMALL_ANSWER_BYTES: usize = 128 << 10;
const LEAST_BYTES_PER_S: f64 = (256 << 10) as f64;
/// How long a holder may stand still. A burst earns no more than this, or socket buffers would earn it.
const GRACE_S: f64 = 2.0;
/// How long something that lies ready may wait for its reader.
const KEEP_S: f64 = 10.0;
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// The budget, in bytes or in any other unit. Clones share it.
#[derive(Debug, Clone)]
pub struct Room(Arc<Inside>);

#[derive(Debug)]
struct Inside {
    holder_name: &'static str,
    capacity: u32,
    free: Arc<Semaphore>,
    holders: Mutex<HashMap<u64, Holder>>,
    next_id: AtomicU64,
    displaced: AtomicU64,
}

#[derive(Debug)]
struct Holder {
    /// How far it was ahead of the least pace, when that was last worked out.
    lead_s: f64,
    /// Absent while it does not wait for its peer.
    waiting_since: Option<Instant>,
    is_kept: bool,
    give_way: CancellationToken,
}

impl Holder {
    fn lead_s(&self) -> f64 {
        self.lead_s - self.waiting_since.map_or(0.0, |since| since.elapsed().as_secs_f64())
    }
}

/// A part of a [`Room`], given back when dropped.
#[derive(Debug)]
pub struct Turn {
    room: Room,
    id: u64,
    permit: OwnedSemaphorePermit,
    give_way: CancellationToken,
}

impl Room {
    /// The log calls one that gives way `holder_name`, such as "a slow reader".
    pub fn new(holder_name: &'static str, capacity: u32) -> Self {
        Self(Arc::new(Inside {
            holder_name,
            capacity,
            free: Arc::new(Semaphore::new(capacity as usize)),
            holders: Mutex::default(),
            next_id: AtomicU64::new(0),
            displaced: AtomicU64::new(0),
        }))
    }

    /// How many holders have had to give way.
    pub fn displaced(&self) -> u64 {
        self.0.displaced.load(Relaxed)
    }

    /// Waits for `size`, or for all of the room if that is less. The holder must drop its turn soon after
    /// `give_way` is cancelled.
    pub(crate) async fn take(&self, size: usize, give_way: CancellationToken) -> Turn {
        let size = size.min(self.0.capacity as usize) as u32;
        let mut queued = pin!(Arc::clone(&self.0.free).acquire_many_owned(size));
        let permit = loop {
            match timeout(LOOK_INTERVAL, &mut queued).await {
                Ok(permit) => break permit.expect("the semaphore is never closed"),
                Err(_) => self.displace_slowest(),
            }
        };
        let id = self.0.next_id.fetch_add(1, Relaxed);
        let holder =
            Holder { lead_s: GRACE_S, waiting_since: None, is_kept: false, give_way: give_way.clone() };
        self.holders().insert(id, holder);
        Turn { room: self.clone(), id, permit, give_way }
    }

    fn displace_slowest(&self) {
        let holders = self.holders();
        let waiting = || holders.values().filter(|holder| holder.waiting_since.is_some());
        // What one that is leaving gives back may be enough.
        if waiting().any(|holder| holder.give_way.is_cancelled()) {
            return;
        }
        // What lies ready would have to be fetched again, so it goes only if no other turn is going to end.
        let all_kept = holders.values().all(|holder| holder.is_kept);
        let slowest = waiting()
            .filter(|holder| all_kept || !holder.is_kept)
            .min_by(|a, b| a.lead_s().total_cmp(&b.lead_s()));
        if let Some(holder) = slowest.filter(|holder| holder.lead_s() < 0.0) {
            self.0.displaced.fetch_add(1, Relaxed);
            holder.give_way.cancel();
            tracing::warn!("{} gave way to one that was waiting", self.0.holder_name);
        }
    }

    fn holders(&self) -> MutexGuard<'_, HashMap<u64, Holder>> {
        self.0.holders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Turn {
    /// Notes bytes that went to or came from the peer. From here on, time counts against the holder.
    pub(crate) fn moved(&self, bytes: usize) {
        self.update(bytes, Some(Instant::now()));
    }

    /// Time stops counting, since the holder waits for this process and not for its peer.
    pub(crate) fn pause(&self) {
        self.update(0, None);
    }

    fn update(&self, bytes: usize, waiting_since: Option<Instant>) {
        if let Some(holder) = self.room.holders().get_mut(&self.id) {
            holder.lead_s = (holder.lead_s() + bytes as f64 / LEAST_BYTES_PER_S).clamp(-GRACE_S, GRACE_S);
            holder.waiting_since = waiting_since;
        }
    }

    pub(crate) async fn told_to_give_way(&self) {
        self.give_way.cancelled().await;
    }

    /// Keeps `size` of the turn for something that lies ready, and returns when that must give way.
    pub async fn keep(mut self, size: usize) {
        drop(self.permit.split(self.permit.num_permits().saturating_sub(size)));
        self.room.holders().entry(self.id).and_modify(|holder| {
            (holder.lead_s, holder.waiting_since, holder.is_kept) = (KEEP_S, Some(Instant::now()), true);
        });
        self.told_to_give_way().await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.room.holders().remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_holder_that_is_behind_while_another_waits_gives_way() {
        let room = Room::new("a test", 3);
        let take = async || room.take(1, CancellationToken::new()).await;
        let (slow, slower, paused) = (take().await, take().await, take().await);
        for (turn, lead_s) in [(&slow, -10.0), (&slower, -1e3), (&paused, -1e6)] {
            turn.moved(0);
            room.holders().get_mut(&turn.id).unwrap().lead_s = lead_s;
        }
        paused.pause();
        assert_eq!(room.displaced(), 0);
        tokio::join!(take(), async move { slower.told_to_give_way().await });
        assert!(!slow.give_way.is_cancelled() && !paused.give_way.is_cancelled());
        assert_eq!(room.displaced(), 1);
    }

    #[tokio::test]
    async fn what_lies_ready_shrinks_and_gives_way_last() {
        let room = Room::new("a test", 4);
        let take = async |size| room.take(size, CancellationToken::new()).await;
        let mut kept = Box::pin(take(4).await.keep(1));
        assert!(futures_util::poll!(&mut kept).is_pending());
        room.holders().values_mut().for_each(|holder| holder.lead_s = -1e3);
        let working = take(3).await;
        room.displace_slowest();
        assert_eq!(room.displaced(), 0);
        drop(working);
        tokio::join!(take(4), kept);
        assert_eq!(room.displaced(), 1);
    }

    #[tokio::test]
    async fn a_burst_earns_no_more_than_the_grace() {
        let room = Room::new("a test", 1);
        let turn = room.take(9, CancellationToken::new()).await;
        turn.moved(1 << 30);
        assert!((0.0..=GRACE_S).contains(&room.holders()[&turn.id].lead_s));
    }
}
