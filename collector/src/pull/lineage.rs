//! Telling a repeat from another probe's window, when several servers have one boot id. No I/O.

use std::collections::{BTreeSet, HashSet};

use catchment_protocol::page::BootId;
use catchment_protocol::window::Window;
use ring::digest::{Context, SHA256};
use tokio::sync::watch;

use crate::traffic::{Mark, Run};

/// All that is known to have been taken under one boot id.
#[derive(Default)]
pub(super) struct Lineage {
    pub runs: Vec<Run>,
    /// Sequence numbers and digests.
    pub marks: BTreeSet<(u64, i64)>,
}

/// What a window is that its own server has not given before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    New,
    /// The same probe gave it under another name.
    Repeat,
    /// It is new, though another server was this far already. So they are two probes.
    Clash,
}

impl Lineage {
    /// Takes a server's run out, so that only the others are left to compare with.
    pub fn take_run(&mut self, boot_id: BootId, server: u16) -> Run {
        let position = self.runs.iter().position(|run| run.server == server);
        position.map_or(Run { boot_id, server, ..Run::default() }, |at| self.runs.swap_remove(at))
    }

    /// The newest window that any of these servers has given, or 0.
    pub fn furthest(&self) -> u64 {
        self.runs.iter().map(|run| run.last_sequence).max().unwrap_or(0)
    }

    pub fn judge(&self, mark: &Mark) -> Verdict {
        let may_have_faded = |run: &Run| {
            (run.first_sequence..=run.faded_sequence).contains(&mark.sequence)
                && mark.start <= run.faded_start
        };
        if self.marks.contains(&(mark.sequence, mark.digest)) || self.runs.iter().any(may_have_faded) {
            Verdict::Repeat
        } else if mark.sequence <= self.furthest() {
            Verdict::Clash
        } else {
            Verdict::New
        }
    }
}

/// The digest covers only what stays the same when a probe's ring folds a window to make room.
pub(super) fn mark_of(run: &Run, window: &Window) -> Mark {
    let mut hash = Context::new(&SHA256);
    let counts = window.stats.queries.named().chain(window.stats.responses.named()).map(|(_, count)| count);
    for figure in counts.chain([window.start as u64, window.interval_s.into(), window.observed_ms.into()]) {
        hash.update(&figure.to_be_bytes());
    }
    let digest = i64::from_be_bytes(first_bytes(hash));
    Mark { boot_id: run.boot_id, server: run.server, sequence: window.sequence, start: window.start, digest }
}

/// The boot id under which a clashing window is stored, so that its documents get ids of their own.
pub(super) fn stand_in(mark: &Mark) -> BootId {
    let mut hash = Context::new(&SHA256);
    hash.update(&mark.boot_id.0);
    hash.update(&mark.digest.to_be_bytes());
    BootId(first_bytes(hash))
}

fn first_bytes<const N: usize>(hash: Context) -> [u8; N] {
    let digest = hash.finish();
    std::array::from_fn(|position| digest.as_ref()[position])
}

/// The boot ids of the pages being stored. Two pages that share one take turns, so that the second sees the first.
#[derive(Default)]
pub(super) struct BootLocks(watch::Sender<HashSet<BootId>>);

pub(super) struct BootLock<'a> {
    locks: &'a BootLocks,
    boots: HashSet<BootId>,
}

impl BootLocks {
    pub async fn lock(&self, boots: HashSet<BootId>) -> BootLock<'_> {
        let mut changes = self.0.subscribe();
        let try_lock = |locked: &mut HashSet<BootId>| {
            let is_free = locked.is_disjoint(&boots);
            locked.extend(boots.iter().filter(|_| is_free));
            is_free
        };
        while !self.0.send_if_modified(try_lock) {
            // The sender is in `self`, so the wait cannot fail.
            let _ = changes.changed().await;
        }
        BootLock { locks: self, boots }
    }
}

impl Drop for BootLock<'_> {
    fn drop(&mut self) {
        self.locks.0.send_modify(|locked| locked.retain(|boot| !self.boots.contains(boot)));
    }
}
