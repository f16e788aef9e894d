//! Whose turn it is to scan. Slow scans have a lane of their own, so that they hold up no page.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::question::Question;
use super::scan::{Reading, Scan};
use crate::Result;
use crate::blocking::compute;
use crate::traffic::Traffic;

const QUICK_SCANS: usize = 3;
const SLOW_SCANS: usize = 2;

pub(in crate::traffic) struct Lanes {
    quick: Arc<Semaphore>,
    slow: Arc<Semaphore>,
}

impl Default for Lanes {
    fn default() -> Self {
        Self { quick: Arc::new(Semaphore::new(QUICK_SCANS)), slow: Arc::new(Semaphore::new(SLOW_SCANS)) }
    }
}

impl Lanes {
    pub(super) async fn turn(&self, is_slow: bool) -> Result<OwnedSemaphorePermit> {
        let lane = if is_slow { &self.slow } else { &self.quick };
        Ok(lane.clone().acquire_owned().await.map_err(anyhow::Error::from)?)
    }
}

impl Traffic {
    /// Hands a scan to `work` when its turn has come, off the threads that serve requests. Dropping the
    /// future stops the scan at its next block.
    pub(super) async fn scan<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        question: &Question,
        reading: Reading,
        work: impl FnOnce(Scan) -> F,
    ) -> Result<T> {
        let scan = Scan::new(self.snapshot().await?, question, reading).await?;
        let (turn, scan) = if scan.is_slow() {
            // A long queue must not use up the connections.
            drop(scan);
            (self.lanes.turn(true).await?, Scan::new(self.snapshot().await?, question, reading).await?)
        } else {
            (self.lanes.turn(false).await?, scan)
        };
        let _on_drop = scan.abandoned.clone().drop_guard();
        let work = work(scan);
        compute(async move {
            let _turn = turn;
            work.await
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;
    use crate::model::Fields;
    use crate::storage::Storage;

    #[tokio::test]
    async fn a_quick_scan_has_its_turn_while_slow_ones_queue() {
        let lanes = Lanes::default();
        let _running = [(); SLOW_SCANS].map(|()| lanes.turn(true).now_or_never().unwrap());
        assert!(lanes.turn(true).now_or_never().is_none());
        assert!(lanes.turn(false).now_or_never().is_some());
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_scan_is_told_when_nobody_waits_for_it_and_gives_its_turn_back() {
        let folder = tempfile::tempdir().unwrap();
        let traffic = Storage::open(folder.path(), None).await.unwrap().traffic;
        let (question, (begin, begun)) = (Question::default(), oneshot::channel());
        let reading = Reading::of(Fields::default(), &question.filter);
        let asked = traffic.scan(&question, reading, async |scan: Scan| {
            begin.send(()).unwrap();
            scan.abandoned.cancelled().await;
            Ok(())
        });
        tokio::select! {
            _ = asked => panic!("the scan ended while its asker waited"),
            _ = begun => {}
        }
        let all_turns = traffic.lanes.quick.acquire_many(QUICK_SCANS as u32);
        assert!(tokio::time::timeout(std::time::Duration::from_secs(60), all_turns).await.is_ok());
    }
}
