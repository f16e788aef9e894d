//! Asking one probe: in turn with the others, with retries, and noting how it went.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use catchment_protocol::link::{Lanes, Link, LinkError, LinkErrorKind, Received, Request};
use catchment_protocol::room::Turn;
use catchment_protocol::simple::ProbeEntry;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;

use super::lock;
use crate::General;

/// Answers are large while they are decoded. After that, each page being sent holds one window unpacked.
const DECODERS: usize = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The limits that all probes share.
pub(super) struct Pace {
    retry: u32,
    lanes: Lanes,
    decoders: Arc<Semaphore>,
}

impl Pace {
    pub(super) fn new(settings: &General) -> Self {
        Self {
            retry: settings.retry,
            lanes: Lanes::nested(settings.concurrency),
            decoders: Arc::new(Semaphore::new(DECODERS)),
        }
    }

    async fn decode<T: Send + 'static>(&self, received: Received, decode: Decode<T>) -> Result<T, LinkError> {
        let place = Arc::clone(&self.decoders).acquire_owned().await;
        let decoded = tokio::task::spawn_blocking(move || {
            let _place = place;
            decode(&received)
        });
        decoded.await.map_err(|error| LinkError::new(LinkErrorKind::Damaged, error.to_string()))?
    }
}

type Decode<T> = fn(&Received) -> Result<T, LinkError>;

/// How the last attempt went.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Health {
    #[default]
    Unknown,
    Up,
    Down(LinkError),
}

pub(crate) struct Probe {
    pub(crate) name: String,
    pub(super) entry: ProbeEntry,
    pub(crate) attempts: Counter,
    pub(crate) failures: Counter,
    pub(crate) received_bytes: Counter,
    link: Link,
    pace: Arc<Pace>,
    health: Mutex<Health>,
}

impl Probe {
    pub(super) fn new(name: &str, entry: ProbeEntry, link: Link, pace: Arc<Pace>) -> Self {
        let [attempts, failures, received_bytes] = <[Counter; 3]>::default();
        let (name, health) = (name.to_owned(), Mutex::default());
        Self { name, entry, attempts, failures, received_bytes, link, pace, health }
    }

    pub(crate) fn health(&self) -> Health {
        lock(&self.health).clone()
    }

    /// Sends a request, which must be safe to repeat, until it works or the retries are used up. A large
    /// answer comes with its part of the budget for memory.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        request: &Request,
        decode: Decode<T>,
    ) -> Result<(T, Option<Turn>), LinkError> {
        let (mut retries, mut pause) = (self.pace.retry, FIRST_PAUSE);
        loop {
            let outcome = self.attempt(request, decode).await;
            self.note(outcome.as_ref().err());
            match outcome {
                Err(error) if error.may_retry() && retries > 0 => tokio::time::sleep(pause).await,
                outcome => return outcome,
            }
            (retries, pause) = (retries - 1, LONGEST_PAUSE.min(pause * 2));
        }
    }

    async fn attempt<T: Send + 'static>(
        &self,
        request: &Request,
        decode: Decode<T>,
    ) -> Result<(T, Option<Turn>), LinkError> {
        self.attempts.inc();
        let is_down = matches!(self.health(), Health::Down(_));
        let (received, turn) = self.pace.lanes.send(&self.link, request, is_down).await?;
        self.received_bytes.inc_by(received.sent_bytes() as u64);
        Ok((self.pace.decode(received, decode).await?, turn))
    }

    fn note(&self, error: Option<&LinkError>) {
        // A probe that refuses what a caller sent is itself well.
        let failure = error.filter(|error| error.kind() != LinkErrorKind::Status(400));
        self.failures.inc_by(failure.is_some().into());
        let now = failure.cloned().map_or(Health::Up, Health::Down);
        match (std::mem::replace(&mut *lock(&self.health), now), failure) {
            (Health::Unknown | Health::Up, Some(error)) => {
                tracing::warn!(probe = self.name, %error, "a probe failed")
            }
            (Health::Down(_), None) => tracing::info!(probe = self.name, "a probe answers again"),
            _ => {}
        }
    }
}
