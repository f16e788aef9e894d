//! The thread that adds up the counters' parts, seals windows and keeps the ring within its memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};

use catchment_protocol::window::Window;

use super::sealed::Sealed;
use super::{Input, Shared};
use crate::capture::counter::{Counter, KeeperLink, Part};
use crate::count::{Summary, Tally};
use crate::decode::Decoder;
use crate::locked;

/// Query types in one window. IANA has assigned about a hundred.
const MAX_CODES: usize = 1024;
/// One window that some counters have left and one that they have entered. A third seals the oldest.
const MAX_OPEN: usize = 2;

struct OpenWindow {
    start: i64,
    summary: Summary,
    observed_ms: u32,
    had_outage: bool,
    /// A bit for each counter that has no more for it.
    closed_by: u64,
}

/// What the keeper knows of a counter.
struct Peer {
    spares: SyncSender<Box<Tally>>,
    /// Its open window, or `None` while it has paused.
    start: Option<i64>,
    order: u64,
}

struct Keeper {
    shared: Arc<Shared>,
    peers: Vec<Peer>,
    open: Vec<OpenWindow>,
    has_warned_of_foreign: bool,
}

/// Starts the keeper, which runs until all of these counters are dropped.
pub fn start(shared: &Arc<Shared>) -> std::io::Result<Vec<Counter>> {
    let (settings, orders) = (&shared.settings, &shared.orders);
    let (sender, parts) = mpsc::sync_channel(2 * settings.threads);
    let (mut peers, mut counters) = (Vec::new(), Vec::new());
    for counter in 0..settings.threads {
        let tally = || Box::new(Tally::new(settings, shared.budget.table_rows, orders.servers()));
        let (returns, spares) = mpsc::sync_channel(1);
        returns.send(tally()).expect("the receiver is at hand");
        peers.push(Peer { spares: returns, start: Some(i64::MIN), order: 0 });
        let link =
            KeeperLink { counter, parts: sender.clone(), spares, is_patient: shared.input != Input::Live };
        let decoder = Decoder::new(settings, shared.budget.flows);
        counters.push(Counter::new(decoder, tally(), link, Arc::clone(orders), settings.interval_s));
    }
    let keeper = Keeper { shared: Arc::clone(shared), peers, open: Vec::new(), has_warned_of_foreign: false };
    std::thread::Builder::new().name("keeper".into()).spawn(move || keeper.run(&parts))?;
    Ok(counters)
}

impl Keeper {
    fn run(mut self, parts: &Receiver<Part>) {
        parts.iter().for_each(|part| self.take(part));
        while !self.open.is_empty() {
            self.seal(0);
        }
        self.shared.progress.send_modify(|progress| progress.is_finished = true);
    }

    fn take(&mut self, Part { counter, mut tally, start, watch, next_start, order }: Part) {
        let foreign_messages = tally.foreign_messages();
        let mut summary = tally.take(&self.shared.meter);
        let peer = &mut self.peers[counter];
        (peer.start, peer.order) = (next_start, order);
        // A counter that has gone needs no spare.
        let _ = peer.spares.try_send(tally);

        summary.keep_codes(MAX_CODES);
        self.note_foreign(foreign_messages, &summary);
        locked(&self.shared.totals).add(&summary.stats, foreign_messages);
        summary.fold_to(self.window_bytes());
        let at = self.window_for(start, &summary);
        let (bytes, window) = (self.window_bytes(), &mut self.open[at]);
        locked(&self.shared.view).add(&summary);
        window.summary.add(&summary);
        drop(summary);
        window.summary.keep_codes(MAX_CODES);
        window.summary.fold_to(bytes);
        if let Some(watch) = watch {
            window.closed_by |= 1 << counter;
            window.had_outage |= watch.had_outage;
            // All counters watch the same time.
            window.observed_ms += if counter == 0 { watch.observed_ns.div_ceil(1_000_000) as u32 } else { 0 };
        }
        let order = self.peers.iter().map(|peer| peer.order).min().unwrap_or(0);
        self.shared.progress.send_modify(|progress| progress.order = order);
        while let Some(at) = self.open.iter().position(|window| self.is_complete(window)) {
            self.seal(at);
        }
        self.shared.ring.make_room();
    }

    /// A patient counter starts a new part when its table is full, so its rows never need to fold.
    fn window_bytes(&self) -> usize {
        self.shared.budget.window_bytes * if self.shared.input == Input::Live { 1 } else { 2 }
    }

    fn note_foreign(&mut self, messages: u64, summary: &Summary) {
        if messages > summary.stats.queries.total()
            && !std::mem::replace(&mut self.has_warned_of_foreign, true)
        {
            tracing::warn!(
                "DNS traffic to addresses that are not this server's is not counted; name them as anycasts, \
                 or set `mirror_port = true`"
            );
        }
    }

    fn window_for(&mut self, start: i64, summary: &Summary) -> usize {
        match self.open.iter().position(|window| window.start == start) {
            Some(at) if self.open[at].summary.has_labels_for(summary) => return at,
            Some(at) => self.seal(at),
            None if self.open.len() == MAX_OPEN => self.seal(0),
            None => {}
        }
        let summary = Summary::empty(&self.shared.meter);
        self.open.push(OpenWindow { start, summary, observed_ms: 0, had_outage: false, closed_by: 0 });
        self.open.len() - 1
    }

    fn is_complete(&self, window: &OpenWindow) -> bool {
        let has_left = |(counter, peer): (usize, &Peer)| {
            window.closed_by >> counter & 1 == 1 || peer.start.is_none_or(|start| start > window.start)
        };
        self.peers.iter().enumerate().all(has_left)
    }

    fn seal(&mut self, at: usize) {
        let OpenWindow { start, mut summary, observed_ms, had_outage, .. } = self.open.remove(at);
        self.shared.ring.folded_queries.fetch_add(summary.stats.health.ring_folded_queries, Relaxed);
        let interval_s = self.shared.settings.interval_s;
        summary.stats.health.xdp_interfaces = self.shared.xdp_interfaces.load(Relaxed) as u64;
        let heading = Window {
            sequence: self.shared.ring.newest_sequence() + 1,
            start,
            interval_s,
            observed_ms: observed_ms.min(interval_s * 1000),
            partial: had_outage || observed_ms < interval_s * 1000,
            distinct_clients: summary.distinct_clients(),
            ..Window::default()
        };
        self.shared.ring.push(Sealed::new(heading, summary));
    }
}
