//! The reader's side of a link, and the HTTP client below it.

mod client;
mod endpoint;
mod error;
mod lanes;
mod received;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use reqwest::Method;
use reqwest::header::{ACCEPT_ENCODING, CONTENT_TYPE};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use url::Url;

pub use client::{Client, Incoming, Terms};
pub use endpoint::{Credentials, Endpoint, address_urls, is_loopback_host, parse_url};
pub use error::{LinkError, LinkErrorKind};
pub use lanes::Lanes;
pub use received::{MAX_PAGE_ITEMS, Received, count_items};

use crate::SetupError;
use crate::room::{Room, Turn};
use crate::wire::config::ConfigQuery;
use crate::wire::page::{MAX_PAGE_BYTES, WINDOWS_PATH};
use crate::wire::simple::{CONFIG_PATH, ErrorBody, IDEMPOTENCY_KEY, PREFER};

/// The longest cursor. It must fit in a request's headers.
pub const MAX_CURSOR_BYTES: usize = 16 << 10;
/// The largest answer about settings, as sent and decompressed.
const MAX_JSON_BYTES: usize = 4 << 20;
const MAX_ERROR_BYTES: usize = 64 << 10;
/// How many timeouts an answer that keeps coming may take in all.
const SLOW_ANSWER_FACTOR: u32 = 12;
/// Below a server's idle timeout, so that no request races with its closing.
const KEEP_CONNECTION: Duration = Duration::from_secs(15);
pub(crate) const TRUST_CURE: &str =
    "pin its fingerprint if the service's `fingerprint` command prints the same, or give its CA";

/// One request, for [`Link::send`].
#[derive(Debug, Clone)]
pub struct Request {
    method: Method,
    path: String,
    query: Vec<(&'static str, String)>,
    body: Option<bytes::Bytes>,
    idempotency_key: Option<String>,
    limit_bytes: usize,
}

impl Request {
    pub fn new(method: Method, path: &str) -> Self {
        let (path, query) = (path.to_owned(), Vec::new());
        Self { method, path, query, body: None, idempotency_key: None, limit_bytes: MAX_PAGE_BYTES }
    }

    /// The windows after a cursor, or from the oldest.
    pub fn page(after: Option<&str>, max_rows: Option<usize>) -> Self {
        let after = after.filter(|cursor| !cursor.is_empty()).map(|cursor| ("after", cursor.to_owned()));
        let query = after.into_iter().chain(max_rows.map(|rows| ("max_rows", rows.to_string()))).collect();
        Self { query, ..Self::new(Method::GET, WINDOWS_PATH) }
    }

    /// A request to `/config`.
    pub fn config(method: Method, query: ConfigQuery) -> Self {
        let query = Vec::from_iter(query.digest.then(|| ("digest", true.to_string())));
        Self { query, ..Self::new(method, CONFIG_PATH) }
    }

    pub fn with_json(self, body: &impl Serialize) -> Result<Self, LinkError> {
        let body = serde_json::to_vec(body).map_err(|error| SetupError::new(error.to_string()))?;
        Ok(Self { body: Some(body.into()), ..self })
    }

    #[must_use]
    pub fn with_idempotency_key(self, key: &str) -> Self {
        Self { idempotency_key: Some(key.to_owned()), ..self }
    }

    /// Lowers the largest answer, as sent, from [`MAX_PAGE_BYTES`].
    #[must_use]
    pub fn with_limit(self, limit_bytes: usize) -> Self {
        Self { limit_bytes: limit_bytes.min(self.limit_bytes), ..self }
    }
}

/// A client for one [`Endpoint`]. Keep it: it holds the connection, and knows which URL works.
#[derive(Debug, Clone)]
pub struct Link {
    client: Client,
    endpoint: Arc<Endpoint>,
    preferred_url: Arc<AtomicUsize>,
}

impl Link {
    pub fn new(endpoint: Endpoint) -> Result<Self, LinkError> {
        endpoint.check()?;
        let tls = if endpoint.urls.iter().any(|url| url.scheme() == "https") {
            endpoint.trust.client_config(endpoint.client_certificate.as_ref())?
        } else {
            crate::tls::Trust::Pins(Vec::new()).client_config(None)?
        };
        let builder = reqwest::Client::builder()
            .use_preconfigured_tls(tls)
            .pool_idle_timeout(KEEP_CONNECTION)
            .pool_max_idle_per_host(2);
        let terms = Terms {
            // An address that swallows packets leaves time for the others.
            connect: endpoint.timeout / endpoint.urls.len() as u32 / 10 * 9,
            silence: endpoint.timeout,
            total: endpoint.timeout.saturating_mul(SLOW_ANSWER_FACTOR),
            trust_cure: TRUST_CURE,
            system_proxy: false,
        };
        let client = Client::new(builder, terms)?;
        Ok(Self { client, endpoint: Arc::new(endpoint), preferred_url: Arc::default() })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The windows after a cursor, for [`Received::decode_page`].
    pub async fn fetch_page(
        &self,
        after: Option<&str>,
        max_rows: Option<usize>,
    ) -> Result<Received, LinkError> {
        self.send(&Request::page(after, max_rows)).await
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, LinkError> {
        self.json(Request::new(Method::GET, path)).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, LinkError> {
        self.json(Request::new(Method::POST, path).with_json(body)?).await
    }

    /// For a `DELETE` with a body, use [`Self::json`].
    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, LinkError> {
        self.json(Request::new(Method::DELETE, path)).await
    }

    /// Sends a request whose answer is small JSON.
    pub async fn json<T: DeserializeOwned>(&self, request: Request) -> Result<T, LinkError> {
        self.send(&request.with_limit(MAX_JSON_BYTES)).await?.decode_json()
    }

    /// Tries each URL once, starting with the last that worked, until one reaches the server.
    pub async fn send(&self, request: &Request) -> Result<Received, LinkError> {
        self.send_within(request, None).await.map(|(received, _)| received)
    }

    async fn send_within(
        &self,
        request: &Request,
        room: Option<&Room>,
    ) -> Result<(Received, Option<Turn>), LinkError> {
        use LinkErrorKind::{Setup, Timeout, Unreachable, Untrusted};
        let urls = &self.endpoint.urls;
        let first = self.preferred_url.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for index in (first..urls.len()).chain(0..first) {
            match self.send_to(&urls[index], request, room).await.map_err(|error| error.at(&urls[index])) {
                Err(error) if matches!(error.kind(), Setup | Timeout | Unreachable | Untrusted) => {
                    failures.push(error);
                }
                outcome => {
                    self.preferred_url.store(index, Ordering::Relaxed);
                    return outcome;
                }
            }
        }
        // What a server said tells more than another address's silence.
        let kind = failures.iter().min_by_key(|error| error.may_retry()).map_or(Setup, LinkError::kind);
        Err(LinkError::new(kind, Vec::from_iter(failures.iter().map(LinkError::to_string)).join(" | ")))
    }

    async fn send_to(
        &self,
        base: &Url,
        request: &Request,
        room: Option<&Room>,
    ) -> Result<(Received, Option<Turn>), LinkError> {
        let mut url = base.clone();
        url.set_path(&format!("{}{}", base.path().trim_end_matches('/'), request.path));
        let incoming =
            self.client.send(request.method.clone(), url, |builder| self.fill(builder, request)).await?;
        let status = incoming.status();
        if status.is_success() {
            return incoming.receive(request.limit_bytes, room).await;
        }
        let text = incoming.body(MAX_ERROR_BYTES).await.unwrap_or_default();
        Err(LinkError::status(status, serde_json::from_slice(&text).ok().map(|body: ErrorBody| body.error)))
    }

    fn fill(&self, builder: reqwest::RequestBuilder, request: &Request) -> reqwest::RequestBuilder {
        let mut builder = builder
            .query(&request.query)
            .header(ACCEPT_ENCODING, "zstd, gzip")
            .header(PREFER, format!("wait={}", self.endpoint.timeout.as_secs().max(1)));
        if let Some(body) = &request.body {
            builder = builder.header(CONTENT_TYPE, "application/json").body(body.clone());
        }
        if let Some(key) = &request.idempotency_key {
            builder = builder.header(IDEMPOTENCY_KEY, key);
        }
        match &self.endpoint.credentials {
            Credentials::None => builder,
            Credentials::Bearer(token) => builder.bearer_auth(token.expose()),
            Credentials::Basic { name, password } => builder.basic_auth(name, Some(password.expose())),
        }
    }
}
