//! Sending a large export through a file, so that a slow reader does not hold one of the few turns at the
//! database. There is one such file at a time, of bounded size, because it shares the database's disk.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use axum::body::Body;
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::io::ReaderStream;

use crate::{Error, Result};

/// About ten million rows.
pub(super) const MAX_EXPORT_BYTES: u64 = 1 << 30;
const COMMAND: &str = "run `catchment-collector report clients`";
const CANNOT_KEEP: &str = "cannot keep the export in the data folder";

#[derive(Clone)]
pub(super) struct Spool {
    turn: Arc<Semaphore>,
    max_bytes: u64,
}

/// It holds the turn, so that an abandoned export has stopped before the next one starts.
pub(super) struct SpoolFile {
    file: File,
    room_bytes: u64,
    overflowed: Arc<AtomicBool>,
    turn: OwnedSemaphorePermit,
}

impl Spool {
    pub fn new(max_bytes: u64) -> Self {
        Self { turn: Arc::new(Semaphore::new(1)), max_bytes }
    }

    /// The length and the content of what `write` wrote. The turn lasts until the body is dropped.
    pub async fn fill<F: Future<Output = Result<SpoolFile>>>(
        &self,
        folder: &Path,
        write: impl FnOnce(SpoolFile) -> F,
    ) -> Result<(u64, Body)> {
        let busy = |_| Error::Conflict(format!("another export is under way; try again later, or {COMMAND}"));
        let turn = self.turn.clone().try_acquire_owned().map_err(busy)?;
        let (file, overflowed) = (tempfile::tempfile_in(folder).context(CANNOT_KEEP)?, Arc::default());
        let empty = SpoolFile { file, room_bytes: self.max_bytes, overflowed: Arc::clone(&overflowed), turn };
        let written = write(empty).await;
        if overflowed.load(Ordering::Relaxed) {
            let limit_mib = self.max_bytes >> 20;
            let message = format!("this export is over {limit_mib} MiB; shorten the range, or {COMMAND}");
            return Err(Error::invalid("from", message));
        }
        let SpoolFile { mut file, room_bytes, turn, .. } = written?;
        file.rewind().context(CANNOT_KEEP)?;
        let chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 64 << 10);
        let chunks = chunks.inspect(move |_| {
            let _held = &turn;
        });
        Ok((self.max_bytes - room_bytes, Body::from_stream(chunks)))
    }
}

impl Write for SpoolFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() as u64 > self.room_bytes {
            self.overflowed.store(true, Ordering::Relaxed);
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let written = self.file.write(bytes)?;
        self.room_bytes -= written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn export(spool: &Spool, text: &str) -> Result<(u64, Body)> {
        let write = |mut file: SpoolFile| async move {
            file.write_all(text.as_bytes()).context("cannot write")?;
            Ok(file)
        };
        spool.fill(&std::env::temp_dir(), write).await
    }

    #[tokio::test]
    async fn a_second_export_is_refused_until_the_first_body_is_dropped() {
        let spool = Spool::new(4);
        let unread = export(&spool, "one").await.unwrap();
        assert!(matches!(export(&spool, "two").await, Err(Error::Conflict(_))));
        drop(unread);
        let (length, body) = export(&spool, "two").await.unwrap();
        assert_eq!((length, &axum::body::to_bytes(body, 4).await.unwrap()[..]), (3, &b"two"[..]));
    }

    #[tokio::test]
    async fn an_export_over_the_limit_names_the_command_and_frees_the_turn() {
        let spool = Spool::new(4);
        let error = export(&spool, "large").await.unwrap_err().to_string();
        assert!(error.contains("is over") && error.contains("report clients"), "{error}");
        assert_eq!(export(&spool, "fits").await.unwrap().0, 4);
    }
}
