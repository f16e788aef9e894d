//! Fetches that outlive the request that started them.
//!
//! A page waits only briefly for a probe, and has room for only so many rows. What misses it is kept
//! for the reader's next request, so a slow probe still gets through and no window is fetched twice.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use catchment_protocol::link::{LinkError, Request};
use catchment_protocol::page::Cursor;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::share::{Heard, Share};
use crate::stack::{Health, Probe, lock};

/// One for each reader that is at another place. With [`KEEP`], this bounds memory whatever the backlog.
const MAX_FETCHES: usize = 4;
/// How long a fetch is kept after a reader last wanted it.
const KEEP: Duration = Duration::from_secs(120);

pub(super) type Fetched = Result<Arc<Share>, LinkError>;

/// One request to a probe. Dropping it cancels the request.
pub(super) struct Fetch {
    after: Option<Cursor>,
    started: Instant,
    result: watch::Receiver<Option<Fetched>>,
    task: AbortOnDropHandle<()>,
}

impl Fetch {
    pub(super) fn result(&self) -> Option<Fetched> {
        self.result.borrow().clone()
    }

    /// Waits until the fetch ends or is `patience` old. An earlier page has used up that of a kept fetch.
    pub(super) async fn wait(&self, patience: Duration) {
        let mut result = self.result.clone();
        // Either way, the caller goes on with what there is.
        let _ = tokio::time::timeout_at(self.started + patience, result.wait_for(Option::is_some)).await;
    }

    pub(super) fn started_before(&self, moment: Instant) -> bool {
        self.started < moment
    }

    /// An old error or an old "nothing new" is no answer to a new request.
    fn is_worth_keeping(&self) -> bool {
        // In this order, a fetch that ends meanwhile is not taken for one that gave way.
        let is_finished = self.task.is_finished();
        self.result().map_or(!is_finished, |result| result.is_ok_and(|share| !share.windows.is_empty()))
    }
}

/// One probe's fetches.
pub(super) struct Feed {
    pub(super) probe: Arc<Probe>,
    /// With when each was last wanted, the longest ago first.
    fetches: Mutex<VecDeque<(Instant, Arc<Fetch>)>>,
    last_heard: Arc<Mutex<Option<Heard>>>,
}

impl Feed {
    pub(super) fn new(probe: Arc<Probe>) -> Self {
        Self { probe, fetches: Mutex::default(), last_heard: Arc::default() }
    }

    /// Joins the fetch for this place, or starts it.
    pub(super) fn fetch(&self, after: Option<Cursor>, max_rows: usize) -> Arc<Fetch> {
        let mut fetches = lock(&self.fetches);
        fetches.retain(|(wanted, fetch)| wanted.elapsed() < KEEP && fetch.is_worth_keeping());
        let kept =
            fetches.iter().position(|(_, fetch)| fetch.after == after).and_then(|at| fetches.remove(at));
        let fetch = kept.map_or_else(|| self.start(after, max_rows), |(_, fetch)| fetch);
        if fetches.len() == MAX_FETCHES {
            fetches.pop_front();
        }
        fetches.push_back((Instant::now(), Arc::clone(&fetch)));
        fetch
    }

    fn start(&self, after: Option<Cursor>, max_rows: usize) -> Arc<Fetch> {
        let request = Request::page(after.map(|place| place.to_string()).as_deref(), Some(max_rows));
        let (probe, last_heard) = (Arc::clone(&self.probe), Arc::clone(&self.last_heard));
        let (sender, result) = watch::channel(None);
        let task = tokio::spawn(async move {
            let (share, turn) = match probe.ask(&request, Share::decode).await {
                Ok(answer) => answer,
                Err(error) => return drop(sender.send_replace(Some(Err(error)))),
            };
            *lock(&last_heard) = Some(share.heard.clone());
            let kept_bytes = share.size.sent_bytes;
            sender.send_replace(Some(Ok(Arc::new(share))));
            // A large answer that no reader takes gives way to new ones. The probe still has its windows.
            if let Some(turn) = turn {
                turn.keep(kept_bytes).await;
                sender.send_replace(None);
            }
        });
        Arc::new(Fetch { after, started: Instant::now(), result, task: AbortOnDropHandle::new(task) })
    }

    pub(super) fn forget(&self, delivered: &Arc<Fetch>) {
        lock(&self.fetches).retain(|(_, fetch)| !Arc::ptr_eq(fetch, delivered));
    }

    /// What to say of a probe whose fetch is still under way: its last state or its last error, if any.
    pub(super) fn last_known(&self) -> Option<Result<Heard, LinkError>> {
        match self.probe.health() {
            Health::Down(error) => Some(Err(error)),
            Health::Unknown | Health::Up => lock(&self.last_heard).clone().map(Ok),
        }
    }
}
