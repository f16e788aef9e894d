//! Who is reading, so that a stop can wait for each of them.
//!
//! Behind a middleware all readers look alike, so they are told apart by their cursors: a request that
//! shows the cursor given to a reader is taken to come from that reader.

use std::time::{Duration, Instant};

const MAX_READERS: usize = 32;
/// A reader that has missed two of its usual turns, and this much more, has gone.
const GRACE: Duration = Duration::from_secs(5);
const LONGEST_TURN: Duration = Duration::from_secs(300);

struct Reader {
    /// `None` until it has shown a cursor. A single look with `curl` never does.
    acknowledged: Option<u64>,
    given: u64,
    seen: Instant,
    longest_turn: Duration,
}

#[derive(Default)]
pub struct Readers(Vec<Reader>);

impl Readers {
    pub fn note(&mut self, shown: Option<u64>, given: u64, now: Instant) {
        let known = self.0.iter().rposition(|reader| Some(reader.given) == shown).map(|at| self.0.remove(at));
        let longest_turn = known.map_or(Duration::ZERO, |reader| reader.longest_turn.max(now - reader.seen));
        if self.0.len() == MAX_READERS {
            self.0.remove(self.0.iter().position(|reader| reader.acknowledged.is_none()).unwrap_or(0));
        }
        self.0.push(Reader {
            acknowledged: shown,
            given,
            seen: now,
            longest_turn: longest_turn.min(LONGEST_TURN),
        });
    }

    pub fn any_lately(&self, now: Instant) -> bool {
        self.0.last().is_some_and(|reader| now - reader.seen < LONGEST_TURN)
    }

    /// Whether some reader has acknowledged this window, and no other that is still about has yet to.
    pub fn all_have(&self, sequence: u64, now: Instant) -> bool {
        let is_awaited = |reader: &Reader| {
            reader.acknowledged.is_some_and(|furthest| furthest < sequence)
                && now - reader.seen < 2 * reader.longest_turn + GRACE
        };
        self.0.iter().any(|reader| reader.acknowledged >= Some(sequence)) && !self.0.iter().any(is_awaited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_waits_for_the_slower_of_two_readers_until_it_misses_its_turns() {
        let (start, mut readers) = (Instant::now(), Readers::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (shown, given, seconds) in [(None, 1, 0), (None, 1, 1), (Some(1), 2, 60), (Some(1), 2, 61)] {
            readers.note(shown, given, at(seconds));
        }
        readers.note(Some(2), 3, at(120));
        readers.note(Some(3), 3, at(120));
        assert!(!readers.all_have(3, at(120)));
        assert!(readers.all_have(3, at(300)));
        readers.note(Some(2), 3, at(121));
        assert!(!readers.all_have(3, at(121)));
        readers.note(Some(3), 3, at(121));
        assert!(readers.all_have(3, at(121)));
    }
}
