//! Frames and a clock that the caller supplies.

use std::time::Duration;

use super::counter::Counter;
use crate::decode::{Cut, Frame, Link, NS_PER_S};

/// The input of a probe made by [`Probe::fed`](crate::Probe::fed). Times are since the Unix epoch.
///
/// Nothing is folded or expired before a reader has acknowledged it: when the ring is full, the methods
/// block until there is room or the probe stops. Dropping the feed seals its last window.
pub struct Feed(pub(crate) Counter);

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().min(u128::from(u32::MAX) * u128::from(NS_PER_S)) as u64
}

impl Feed {
    /// Counts an Ethernet frame. One from before the open window counts in the open window.
    pub fn frame(&mut self, time: Duration, bytes: &[u8]) {
        self.0.obey();
        self.0.count(Frame { time_ns: nanoseconds(time), link: Link::Ethernet, bytes: Cut::whole(bytes) });
        self.0.make_room();
    }

    /// Says that the clock is now `time`, which seals a window that has ended. Idle intervals get their
    /// empty windows if each has a tick.
    pub fn tick(&mut self, time: Duration) {
        self.0.read_clock(nanoseconds(time));
        self.0.tick(nanoseconds(time));
        self.0.obey();
    }

    /// Acts as if the server went down: seals the open window as partial, and makes no more until the next
    /// frame or tick.
    pub fn pause(&mut self) {
        self.0.pause();
    }

    /// Whether the probe has stopped, so that feeding it is in vain.
    pub fn is_stopped(&self) -> bool {
        self.0.is_stopped()
    }
}
