//! Capture files as a probe's input, sealed by their own times.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use catchment_protocol::page::BootId;
use ring::digest;
use tokio::sync::watch;

use super::counter::{Counter, Orders};
use super::file;
use crate::serve::Shared;

type Outcome = Option<Result<Vec<String>, String>>;

/// How far a probe made by [`Probe::replay`](crate::Probe::replay) has come.
#[derive(Clone)]
pub struct Replay {
    read_bytes: Arc<AtomicU64>,
    total_bytes: u64,
    outcome: watch::Receiver<Outcome>,
    shared: Arc<Shared>,
}

/// Counts what is read, and ends the input when the probe stops.
struct Metered<'a> {
    input: Box<dyn Read>,
    read_bytes: &'a AtomicU64,
    orders: &'a Orders,
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.orders.stop.load(Relaxed) {
            return Err(io::Error::other("the probe has stopped"));
        }
        let len = self.input.read(buffer)?;
        self.read_bytes.fetch_add(len as u64, Relaxed);
        Ok(len)
    }
}

/// Checks that each file starts as a capture. Gives the boot id that their content makes, and their size.
pub fn identify(files: &[PathBuf], decompressor_bytes: usize) -> anyhow::Result<(BootId, u64)> {
    file::check_present(files)?;
    let (mut hash, mut total_bytes) = (digest::Context::new(&digest::SHA256), 0);
    let mut buffer = vec![0; 128 << 10];
    for path in files {
        let failed = || format!("cannot read {}", path.display());
        ensure!(
            path.is_file(),
            "{} cannot be read twice, as a replay must; save it to a file",
            path.display()
        );
        file::read_frames(file::open(path)?.take(2 << 20), decompressor_bytes, |_| {})
            .with_context(failed)?;
        let mut input = file::open(path)?;
        while let len @ 1.. = input.read(&mut buffer).with_context(failed)? {
            hash.update(&buffer[..len]);
            total_bytes += len as u64;
        }
    }
    let hash = hash.finish();
    Ok((BootId(std::array::from_fn(|at| hash.as_ref()[at])), total_bytes))
}

fn play(
    files: &[PathBuf],
    mut counter: Counter,
    shared: &Shared,
    read_bytes: &AtomicU64,
) -> anyhow::Result<Vec<String>> {
    let mut warnings = Vec::new();
    for path in files {
        counter.source.expect_new_file();
        let input = Metered { input: file::open(path)?, read_bytes, orders: &shared.orders };
        // Orders are not followed: a repeat must cut the same parts, whatever is asked meanwhile.
        let early_end = file::read_frames(
            input,
            shared.budget.decompressor_bytes(),
            #[inline(always)]
            |frame| {
                counter.count(frame);
                counter.make_room();
            },
        );
        let early_end = early_end.with_context(|| format!("cannot read {}", path.display()))?;
        warnings.extend(early_end.map(|reason| file::early_end_warning(path, &reason)));
    }
    Ok(warnings)
}

impl Replay {
    pub(crate) fn start(
        files: Vec<PathBuf>,
        total_bytes: u64,
        counter: Counter,
        shared: Arc<Shared>,
    ) -> io::Result<Self> {
        let (report, outcome) = watch::channel(None);
        let replay = Self { read_bytes: Arc::default(), total_bytes, outcome, shared };
        let Self { read_bytes, shared, .. } = replay.clone();
        std::thread::Builder::new().name("replay".into()).spawn(move || {
            let played = play(&files, counter, &shared, &read_bytes);
            report.send_replace(Some(played.map_err(|error| format!("{error:#}"))));
        })?;
        Ok(replay)
    }

    /// The bytes of the files that have been read, and their whole size, both as on disk.
    pub fn progress_bytes(&self) -> (u64, u64) {
        (self.read_bytes.load(Relaxed), self.total_bytes)
    }

    /// Waits until a reader has acknowledged the last window. Gives a warning for each file that ended early.
    pub async fn acknowledged(&self) -> anyhow::Result<Vec<String>> {
        let outcome = self.outcome.clone().wait_for(Option::is_some).await?.clone();
        let warnings = outcome.context("the replay ended without an outcome")?.map_err(anyhow::Error::msg)?;
        let last = self.shared.last_sequence().await;
        self.shared.ring.acknowledged.subscribe().wait_for(|&sequence| sequence >= last).await?;
        Ok(warnings)
    }
}
