//! The simple API's requests that go to every probe.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use catchment_protocol::answer::{self, Encoding};
use catchment_protocol::link::{LinkError, LinkErrorKind, Method, Received, Request};
use catchment_protocol::room::Caller;
use catchment_protocol::simple::{
    self, ApiError, ByProbe, ConfigChange, ConfigQuery, ConfigState, JsonBody, Outcome, RemoveAnycasts,
    Traffic,
};
use futures_util::future::join_all;
use serde_json::value::RawValue;

use super::{Service, Shared, patience};
use crate::packed::Packed;
use crate::stack::{Health, Probe};

type Configs = Result<Json<ByProbe<ConfigState>>, ApiError>;

/// Asks every probe at once.
async fn ask_all<T: Send + 'static>(
    probes: &[Arc<Probe>],
    patience: Duration,
    request_for: impl Fn(&str) -> Request,
    decode: fn(&Received) -> Result<T, LinkError>,
) -> ByProbe<T> {
    let asks = probes.iter().map(|probe| ask_one(probe, patience, request_for(&probe.name), decode));
    join_all(Vec::from_iter(asks)).await.into_iter().collect()
}

async fn ask_one<T: Send + 'static>(
    probe: &Probe,
    patience: Duration,
    request: Request,
    decode: fn(&Received) -> Result<T, LinkError>,
) -> (String, Outcome<T>) {
    let outcome = match (tokio::time::timeout(patience, probe.ask(&request, decode)).await, probe.health()) {
        (Ok(Ok((answer, _))), _) => Outcome::Answered(answer),
        (Ok(Err(error)), _) | (Err(_), Health::Down(error)) => Outcome::Failed { error: error.to_string() },
        (Err(_), _) => Outcome::Failed {
            error: format!("no answer within {patience:?}; check the probe and the firewall"),
        },
    };
    (probe.name.clone(), outcome)
}

fn unexpected(cause: impl std::fmt::Display) -> LinkError {
    LinkError::new(
        LinkErrorKind::Damaged,
        format!("the answer is damaged ({cause}); check that this is a probe"),
    )
}

/// Every probe's traffic, under the list's name for it, with this location and one timestamp.
pub(super) async fn traffic(
    service: &Service,
    probes: &[Arc<Probe>],
    headers: &HeaderMap,
    request_for: impl Fn(&str) -> Request,
) -> ByProbe<Traffic<Packed>> {
    let timestamp = simple::timestamp(chrono::Utc::now().timestamp());
    let mut answers = ask_all(probes, patience(headers), request_for, decode_clients).await;
    for (name, outcome) in &mut answers {
        if let Outcome::Answered(answer) = outcome {
            (answer.dns, answer.location) = (name.clone(), service.location.clone());
            answer.timestamp.clone_from(&timestamp);
        }
    }
    answers
}

fn decode_clients(received: &Received) -> Result<Traffic<Packed>, LinkError> {
    let text = received.decompress()?;
    let Traffic { dns, location, timestamp, traffic }: Traffic<&RawValue> =
        serde_json::from_slice(&text).map_err(unexpected)?;
    if !traffic.get().starts_with('{') {
        return Err(unexpected("its traffic is not an object"));
    }
    Ok(Traffic { dns, location, timestamp, traffic: Packed::new(traffic).map_err(unexpected)? })
}

pub(super) async fn read_traffic(
    State(service): Shared,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let turn = caller.turn_in(&service.view_turns, 1).await?;
    let request_for = |_: &str| Request::new(Method::GET, simple::TRAFFIC_PATH);
    let answers = traffic(&service, &service.stack.probes(), &headers, request_for).await;
    Ok(turn.send(answer::json(Encoding::negotiate(&headers), answers)))
}

async fn configs(
    service: &Service,
    headers: &HeaderMap,
    query: ConfigQuery,
    request: Result<Request, LinkError>,
) -> Configs {
    let (request, probes) = (request.map_err(ApiError::internal)?, service.stack.probes());
    let mut answers = ask_all(&probes, patience(headers), |_| request.clone(), Received::decode_json).await;
    for outcome in answers.values_mut() {
        if let Outcome::Answered(state) = outcome {
            *state = ConfigState::forwarded(std::mem::take(state), query, probes.len());
        }
    }
    Ok(Json(answers))
}

pub(super) async fn read_config(State(service): Shared, query: ConfigQuery, headers: HeaderMap) -> Configs {
    configs(&service, &headers, query, Ok(Request::config(Method::GET, query))).await
}

pub(super) async fn set_config(
    State(service): Shared,
    query: ConfigQuery,
    headers: HeaderMap,
    body: JsonBody<ConfigChange>,
) -> Configs {
    configs(&service, &headers, query, Request::config(Method::POST, query).with_json(&body.0)).await
}

pub(super) async fn remove_some(
    State(service): Shared,
    query: ConfigQuery,
    headers: HeaderMap,
    body: JsonBody<RemoveAnycasts>,
) -> Configs {
    configs(&service, &headers, query, Request::config(Method::DELETE, query).with_json(&body.0)).await
}

pub(super) async fn remove_all(State(service): Shared, headers: HeaderMap) -> Configs {
    let request = Request::new(Method::DELETE, simple::DELETE_CONFIG_PATH);
    configs(&service, &headers, ConfigQuery::default(), Ok(request)).await
}
