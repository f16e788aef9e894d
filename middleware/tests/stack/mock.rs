//! A probe whose windows and faults a test chooses.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router};
use catchment_protocol::answer::{self, Encoding};
use catchment_protocol::auth::Guard;
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::page::{BootId, Cursor, Page, ProbeState, ServerPage, WINDOWS_PATH};
use catchment_protocol::settings::{Tls, User};
use catchment_protocol::simple::{Config, JsonBody, PageQuery, ProbeEntry, RemoveAnycasts, idempotency_key};
use catchment_protocol::window::{Counts, Row, Source, Window};
use serde_json::{Value, json};
use tokio::sync::Barrier;
use tokio_util::sync::{CancellationToken, DropGuard};

/// What happens to an answer after the probe has acted on the request.
#[derive(Clone)]
pub enum Fault {
    Replace(StatusCode, String),
    HoldUntil(CancellationToken),
    Meet(Arc<Barrier>),
}

#[derive(Default)]
pub struct Inside {
    pub boot_id: BootId,
    pub windows: Vec<Arc<Window>>,
    pub queries: u64,
    pub config: Config,
    pub fault: Option<Fault>,
    pub requests: usize,
    last_reset: Option<(Option<String>, u64)>,
}

type Shared = State<Arc<Mutex<Inside>>>;

pub struct Mock {
    pub entry: ProbeEntry,
    pub port: u16,
    inside: Arc<Mutex<Inside>>,
    _stop: DropGuard,
}

impl Mock {
    pub fn start() -> Self {
        Self::start_with(&User::default(), &Tls::default(), None)
    }

    pub fn start_with(user: &User, tls: &Tls, state_dir: Option<&Path>) -> Self {
        let listener =
            Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), tls, state_dir, Limits::default()).unwrap();
        let inside = Arc::<Mutex<Inside>>::default();
        let router = Router::new()
            .route(WINDOWS_PATH, get(windows))
            .route(
                "/",
                get(async |State(inside): Shared| traffic(inside.lock().unwrap().queries)).delete(reset),
            )
            .route("/config", get(config).post(set_config).delete(remove_anycasts))
            .route("/configDel", delete(async |inside| set_config(inside, JsonBody(Config::default())).await))
            .layer(from_fn_with_state(Arc::clone(&inside), misbehave))
            .with_state(Arc::clone(&inside));
        let fingerprint = listener.fingerprint().map(|pin| pin.to_string());
        let entry = ProbeEntry { url: Some(listener.url().into()), fingerprint, ..ProbeEntry::default() };
        let (address, stop) = (listener.address(), CancellationToken::new());
        tokio::spawn(listener.serve(Guard::new(user, address).unwrap().protect(router), stop.clone()));
        Self { entry, port: address.port(), inside, _stop: stop.drop_guard() }
    }

    pub fn inside(&self) -> MutexGuard<'_, Inside> {
        self.inside.lock().unwrap()
    }

    /// Seals a window of clients with one query each.
    pub fn seal(&self, clients: u32) {
        let row = |number: u32| Row {
            source: Source::Client(Ipv4Addr::from_bits(number.wrapping_mul(0x9e37_79b9)).into()),
            anycast: 0,
            counts: Counts { queries: 1, ..Counts::default() },
        };
        let mut inside = self.inside();
        let (sequence, rows) = (inside.windows.len() as u64 + 1, (0..clients).map(row).collect());
        let mut window =
            Window { sequence, interval_s: 60, anycasts: vec!["a4".into()], rows, ..Window::default() };
        window.stats.queries.udp4 = clients.into();
        inside.windows.push(Arc::new(window));
    }

    pub fn fail(&self) {
        self.inside().fault = Some(Fault::Replace(StatusCode::BAD_GATEWAY, String::new()));
    }

    /// Holds every answer back until the token is cancelled.
    pub fn stall(&self) -> CancellationToken {
        let release = CancellationToken::new();
        self.inside().fault = Some(Fault::HoldUntil(release.clone()));
        release
    }
}

async fn misbehave(State(inside): Shared, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    let fault = {
        let mut inside = inside.lock().unwrap();
        inside.requests += 1;
        inside.fault.clone()
    };
    match fault {
        Some(Fault::Replace(status, body)) => return (status, body).into_response(),
        Some(Fault::HoldUntil(release)) => release.cancelled().await,
        Some(Fault::Meet(barrier)) => _ = barrier.wait().await,
        None => {}
    }
    response
}

async fn windows(State(inside): Shared, query: PageQuery) -> Response {
    let inside = inside.lock().unwrap();
    let (boot_id, newest_sequence) = (inside.boot_id, inside.windows.len() as u64);
    let after =
        query.after.map(|text| text.parse::<Cursor>().unwrap()).filter(|after| after.boot_id == boot_id);
    let (after, mut rows) = (after.map_or(0, |after| after.sequence), 0);
    let has_room = |window: &&Arc<Window>| {
        rows += window.rows.len();
        rows - window.rows.len() < query.max_rows
    };
    let windows = Vec::from_iter(inside.windows.iter().skip(after as usize).take_while(has_room).cloned());
    let sequence = after + windows.len() as u64;
    let probe = Some(ProbeState { boot_id, version: "mock".into(), clock_ms: 0, newest_sequence });
    let servers = vec![ServerPage { name: "impostor".into(), error: None, probe, windows }];
    let (cursor, more) = (Cursor { boot_id, sequence }.to_string(), sequence < newest_sequence);
    answer::json(Encoding::Zstd, Page { servers, cursor, more })
}

fn traffic(queries: u64) -> Json<Value> {
    let traffic = json!({"192.0.2.7": {"queries": queries, "anycast": {"a4": queries}}});
    Json(json!({"dns": "impostor", "location": "elsewhere", "timestamp": "never", "traffic": traffic}))
}

async fn reset(State(inside): Shared, headers: HeaderMap) -> Json<Value> {
    let (key, mut inside) = (idempotency_key(&headers).unwrap(), inside.lock().unwrap());
    let repeated = inside.last_reset.take().filter(|(last, _)| key.is_some() && *last == key);
    let queries = repeated.map_or_else(|| std::mem::take(&mut inside.queries), |(_, queries)| queries);
    inside.last_reset = Some((key, queries));
    traffic(queries)
}

async fn config(State(inside): Shared) -> Json<Config> {
    Json(inside.lock().unwrap().config.clone())
}

async fn set_config(inside: Shared, JsonBody(new): JsonBody<Config>) -> Json<Config> {
    inside.lock().unwrap().config = new;
    config(inside).await
}

async fn remove_anycasts(inside: Shared, JsonBody(names): JsonBody<RemoveAnycasts>) -> Json<Config> {
    for name in names.anycast {
        inside.lock().unwrap().config.anycast.remove(&name);
    }
    config(inside).await
}
