//! `DELETE /`, which must lose nothing when an answer goes astray.
//!
//! A probe answers a repeated `Idempotency-Key` with the same traffic. So each probe's key is saved
//! before it is used, and used again until that probe's answer has gone out to a caller.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use catchment_protocol::SetupError;
use catchment_protocol::answer::{self, Encoding};
use catchment_protocol::link::{Method, Request};
use catchment_protocol::room::Caller;
use catchment_protocol::secret::Secret;
use catchment_protocol::simple::{ApiError, Outcome, TRAFFIC_PATH, idempotency_key};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{Shared, forward};
use crate::stack::{Probe, SavedFile};

/// The last `DELETE /` to one probe.
#[derive(Clone, Serialize, Deserialize)]
struct Reset {
    caller_key: String,
    probe_key: String,
    delivered: bool,
}

struct Ledger {
    file: SavedFile,
    by_probe: BTreeMap<String, Reset>,
}

/// Locked from a request until its answer is out, or two callers would get the same counts.
pub(super) struct Resets(Arc<Mutex<Ledger>>);

impl Resets {
    pub(super) fn load(state_dir: Option<&Path>) -> Result<Self, SetupError> {
        let file = SavedFile::new(state_dir, "resets.json");
        Ok(Self(Arc::new(Mutex::new(Ledger { by_probe: file.read()?.unwrap_or_default(), file }))))
    }
}

impl Ledger {
    fn begin(&mut self, probes: &[Arc<Probe>], caller_key: &str) {
        let reset_of = |probe: &Arc<Probe>| {
            let last = self.by_probe.get(&probe.name);
            let again = last.filter(|last| !last.delivered || last.caller_key == caller_key);
            let probe_key = again.map_or(caller_key, |last| &last.probe_key).to_owned();
            (probe.name.clone(), Reset { caller_key: caller_key.to_owned(), probe_key, delivered: false })
        };
        self.by_probe = probes.iter().map(reset_of).collect();
    }

    async fn save(ledger: OwnedMutexGuard<Self>) -> Result<OwnedMutexGuard<Self>, ApiError> {
        let write = move || ledger.file.write(&ledger.by_probe).map(|()| ledger).map_err(ApiError::internal);
        tokio::task::spawn_blocking(write).await.map_err(ApiError::internal)?
    }

    async fn finish(mut ledger: OwnedMutexGuard<Self>, answered: Vec<String>) {
        for (name, reset) in &mut ledger.by_probe {
            reset.delivered = answered.contains(name);
        }
        if let Err(error) = Self::save(ledger).await {
            tracing::warn!(%error, "a restart now would repeat the traffic of the last DELETE /");
        }
    }
}

pub(super) async fn reset_traffic(
    State(service): Shared,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let caller_key = idempotency_key(&headers)?.unwrap_or_else(|| Secret::random().expose().to_owned());
    let turn = caller.turn_in(&service.reset_turn, 1).await?;
    let mut ledger = Arc::clone(&service.resets.0).lock_owned().await;
    let probes = service.stack.probes();
    ledger.begin(&probes, &caller_key);
    let ledger = Ledger::save(ledger).await?;

    let request_for = |name: &str| {
        Request::new(Method::DELETE, TRAFFIC_PATH).with_idempotency_key(&ledger.by_probe[name].probe_key)
    };
    let answers = forward::traffic(&service, &probes, &headers, request_for).await;
    let answered = answers.iter().filter(|(_, outcome)| matches!(outcome, Outcome::Answered(_)));
    let answered = answered.map(|(name, _)| name.clone()).collect();

    // The end of the body is reached only if the connection took all that came before.
    let end = stream::once(Ledger::finish(ledger, answered)).filter_map(async |()| None);
    let response = answer::json(Encoding::negotiate(&headers), answers);
    Ok(turn.send(response.map(|body| Body::from_stream(body.into_data_stream().chain(end)))))
}
