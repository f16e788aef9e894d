//! A proxy in front of a cluster that spoils bulk requests as a test tells it to.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

#[derive(Debug, Clone, PartialEq)]
pub enum Fault {
    None,
    /// Answers so, and the cluster gets nothing.
    Answer(u16, &'static str),
    /// The cluster gets the request, but its answer is lost.
    LoseAnswer,
    /// The cluster gets the request, and the collector never an answer.
    Hang,
    /// Every second document fails with this status.
    FailItems(u16),
    /// The login has no rights on indices with one of these in their name.
    Forbid(&'static [&'static str]),
}

/// Gets the number of earlier bulk requests, and the documents in this one.
type Rule = Box<dyn FnMut(usize, usize) -> Fault + Send>;

struct Shared {
    cluster: String,
    client: reqwest::Client,
    rule: Mutex<(Rule, usize)>,
    applied: Mutex<Vec<Fault>>,
    /// The `Authorization` header that every request must have.
    login: Mutex<Option<&'static str>>,
}

pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    _server: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn start(cluster: &str, rule: impl FnMut(usize, usize) -> Fault + Send + 'static) -> Self {
        let shared = Arc::new(Shared {
            cluster: cluster.into(),
            client: reqwest::Client::builder().no_proxy().build().unwrap(),
            rule: Mutex::new((Box::new(rule), 0)),
            applied: Mutex::default(),
            login: Mutex::default(),
        });
        let (url, server) = serve(Router::new().fallback(relay).with_state(shared.clone())).await;
        Self { url, shared, _server: server }
    }

    pub fn heal(&self) {
        self.shared.rule.lock().unwrap().0 = Box::new(|_, _| Fault::None);
    }

    pub fn require_login(&self, header: &'static str) {
        *self.shared.login.lock().unwrap() = Some(header);
    }

    /// The faults so far. One that involves the cluster is listed once the cluster has answered.
    pub fn applied(&self) -> Vec<Fault> {
        self.shared.applied.lock().unwrap().clone()
    }
}

/// Serves on loopback until the handle is dropped.
pub async fn serve(router: Router) -> (String, AbortOnDropHandle<()>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = async { axum::serve(listener, router.layer(DefaultBodyLimit::disable())).await.unwrap() };
    (url, AbortOnDropHandle::new(tokio::spawn(server)))
}

async fn relay(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let login = *shared.login.lock().unwrap();
    if login.is_some_and(|login| headers.get(header::AUTHORIZATION).is_none_or(|given| given != login)) {
        return (StatusCode::UNAUTHORIZED, "Unauthorized").into_response();
    }
    let forward = async |body: Bytes| {
        let request = shared.client.request(method.clone(), format!("{}{uri}", shared.cluster));
        let response =
            request.header(header::CONTENT_TYPE, &headers[header::CONTENT_TYPE]).body(body).send().await;
        let Ok(response) = response else { return (StatusCode::BAD_GATEWAY, Bytes::new()) };
        (response.status(), response.bytes().await.unwrap_or_default())
    };
    if uri.path() != "/_bulk" {
        return forward(body).await.into_response();
    }
    let lines: Vec<_> = body.split_inclusive(|&byte| byte == b'\n').collect();
    let fault = {
        let (rule, earlier) = &mut *shared.rule.lock().unwrap();
        *earlier += 1;
        rule(*earlier - 1, lines.len() / 2)
    };
    let fail_some = async |status: u16, fails: &(dyn Fn(usize) -> bool + Sync)| {
        let positions = 0..lines.len() / 2;
        let passed: Vec<u8> =
            positions.clone().filter(|&at| !fails(at)).flat_map(|at| lines[2 * at..][..2].concat()).collect();
        let answer: Value = serde_json::from_slice(&forward(passed.into()).await.1).unwrap();
        let failed = json!({"create": {"status": status, "error": {"type": "injected", "reason": null}}});
        let mut taken = answer["items"].as_array().into_iter().flatten();
        let items =
            Vec::from_iter(positions.map(|at| if fails(at) { &failed } else { taken.next().unwrap() }));
        json!({"items": items}).to_string().into_response()
    };
    let response = match fault {
        Fault::None => forward(body.clone()).await.into_response(),
        Fault::Answer(status, text) => (StatusCode::from_u16(status).unwrap(), text).into_response(),
        Fault::LoseAnswer | Fault::Hang => {
            assert!(forward(body.clone()).await.0.is_success());
            StatusCode::GATEWAY_TIMEOUT.into_response()
        }
        Fault::FailItems(status) => fail_some(status, &|position| position % 2 == 1).await,
        Fault::Forbid(names) => {
            fail_some(403, &|at| {
                names.iter().any(|name| String::from_utf8_lossy(lines[2 * at]).contains(name))
            })
            .await
        }
    };
    shared.applied.lock().unwrap().push(fault.clone());
    if fault == Fault::Hang { std::future::pending().await } else { response }
}
