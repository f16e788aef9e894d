//! A capture thread: its sockets in turn, and the clock when they are quiet.

use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use catchment_protocol::window::Health;
use nix::poll::{PollFd, PollFlags, poll};

use super::counter::{Counter, Outage};
use super::socket::{BLOCK_TIMEOUT_MS, Socket};
use crate::clock_ns;

/// By when a packet that the kernel has stamped can be read: two block timeouts, and a margin.
pub const DELIVERY: Duration = Duration::from_millis(4 * BLOCK_TIMEOUT_MS as u64);
const DROPS_EVERY: Duration = Duration::from_millis(100);
/// How long a stop may go on reading what is left, under a flood that never lets the ring run dry.
const LAST_READ: Duration = Duration::from_secs(1);

/// An interface's position in the settings, and its new socket or `None` to close it.
pub type SocketChange = (usize, Option<Socket>);

pub struct Worker {
    pub counter: Counter,
    /// Only the first thread reports what all threads see alike.
    pub is_first: bool,
    pub sockets: Vec<Option<Socket>>,
    pub changes: Receiver<SocketChange>,
    /// Takes the position of an interface whose socket failed.
    pub failures: Sender<usize>,
}

impl Worker {
    pub fn run(mut self) {
        self.note_outage();
        // The server's own addresses must be known before its first packet is counted.
        self.counter.obey();
        self.counter.tick(clock_ns());
        let (mut drops_read, mut obeyed) = (Instant::now(), Instant::now());
        while !self.counter.is_stopped() {
            while let Ok((at, socket)) = self.changes.try_recv() {
                self.replace(at, socket);
            }
            if drops_read.elapsed() >= DROPS_EVERY {
                drops_read = Instant::now();
                self.report_drops();
            }
            let is_quiet = !self.take_turns();
            // A thread that has caught up answers for all packets so far; one that cannot still answers.
            if is_quiet || obeyed.elapsed() >= DELIVERY {
                obeyed = Instant::now();
                self.counter.obey();
            }
            if is_quiet {
                self.wait();
            }
        }
        let (stopped, stopped_ns) = (Instant::now(), clock_ns());
        std::thread::sleep(DELIVERY);
        while self.take_turns() && stopped.elapsed() < LAST_READ {}
        self.report_drops();
        self.counter.tick(stopped_ns);
    }

    /// Tells whether any packet was waiting.
    fn take_turns(&mut self) -> bool {
        let (before_ns, mut packets) = (clock_ns(), 0);
        self.counter.read_clock(before_ns);
        for at in 0..self.sockets.len() {
            match self.sockets[at].as_mut().map(|socket| socket.take_turn(&mut self.counter)) {
                Some(Ok(taken)) => packets += taken,
                Some(Err(_)) => {
                    self.replace(at, None);
                    // The watcher is gone only when the probe stops.
                    let _ = self.failures.send(at);
                }
                None => {}
            }
        }
        if packets == 0 {
            self.counter.tick(before_ns.saturating_sub(DELIVERY.as_nanos() as u64));
        }
        packets > 0
    }

    fn wait(&self) {
        let sockets = self.sockets.iter().flatten();
        let mut fds = Vec::from_iter(sockets.map(|socket| PollFd::new(socket.fd(), PollFlags::POLLIN)));
        // After an interruption or an error the sockets are simply tried again.
        let _ = poll(&mut fds, BLOCK_TIMEOUT_MS);
    }

    fn report_drops(&mut self) {
        let mut drops = Health::default();
        self.sockets.iter_mut().flatten().for_each(|socket| socket.report_drops(&mut drops));
        drops.interface_drops *= u64::from(self.is_first);
        self.counter.health().merge(&drops);
    }

    fn replace(&mut self, at: usize, socket: Option<Socket>) {
        if let Some(old) = &mut self.sockets[at] {
            let started = Instant::now();
            while old.take_turn(&mut self.counter).is_ok_and(|taken| taken > 0)
                && started.elapsed() < LAST_READ
            {}
            self.report_drops();
            self.counter.health().interface_outages += u64::from(self.is_first);
        }
        self.sockets[at] = socket;
        self.note_outage();
    }

    fn note_outage(&mut self) {
        let outage = match self.sockets.iter().flatten().count() {
            0 => Outage::All,
            open if open < self.sockets.len() => Outage::Some,
            _ => Outage::None,
        };
        self.counter.set_outage(outage, clock_ns());
    }
}
