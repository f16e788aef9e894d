//! What happens when. The demo opens at minute 60, while the flood is on.

use super::world::{AMSTERDAM, SINGAPORE};

pub const HISTORY_S: u64 = 3_600;
/// The story is told again after this many minutes.
const LENGTH_MINUTES: u64 = 120;

/// A server, as its site and its place there.
pub type Server = (usize, usize);

const SERVICED: Server = (AMSTERDAM, 2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Scene {
    /// Taken out of its stack: it runs, and gets no queries.
    pub drained: Option<Server>,
    /// Switched off, so that not even its probe runs.
    pub down: Option<Server>,
    pub withdrawn: Option<usize>,
    /// Flooded with random names from forged addresses.
    pub flooded: Option<usize>,
}

impl Scene {
    pub fn at(elapsed_s: u64) -> Self {
        let during = |minutes: std::ops::Range<u64>| minutes.contains(&(elapsed_s / 60 % LENGTH_MINUTES));
        Self {
            drained: during(20..31).then_some(SERVICED),
            down: during(27..29).then_some(SERVICED),
            withdrawn: during(37..46).then_some(SINGAPORE),
            flooded: during(54..64).then_some(AMSTERDAM),
        }
    }
}
