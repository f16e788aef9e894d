//! The one HTTP client, for links and for every outside service.
//!
//! It bounds the time and the size of an answer, and follows no redirect, so credentials and data reach
//! only the server that they are for. Its errors name the cause but not the URL, which may be a secret.

use std::time::Duration;

use reqwest::header::{CONTENT_ENCODING, HeaderMap};
use reqwest::{ClientBuilder, Method, RequestBuilder, Response, StatusCode};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::received::too_large;
use super::{LinkError, LinkErrorKind, Received};
use crate::SetupError;
use crate::answer::Encoding;
use crate::room::{Room, SMALL_ANSWER_BYTES, Turn};

/// What a [`Client`] puts up with.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Terms {
    /// For the connection and its TLS handshake. Below `silence`, so that an error can tell the two apart.
    pub connect: Duration,
    /// Before the answer begins, and between its pieces.
    pub silence: Duration,
    /// From the request to the answer's end.
    pub total: Duration,
    /// What to tell somebody whose server's certificate is not trusted.
    pub trust_cure: &'static str,
    /// Whether `HTTPS_PROXY` and its kin apply.
    pub system_proxy: bool,
}

impl Terms {
    /// All of an exchange within `total`, without a proxy.
    pub fn within(total: Duration, trust_cure: &'static str) -> Self {
        let connect = (total * 9 / 10).min(Duration::from_secs(15));
        Self { connect, silence: total, total, trust_cure, system_proxy: false }
    }
}

#[derive(Debug, Clone)]
pub struct Client {
    inner: reqwest::Client,
    terms: Terms,
}

/// An answer whose body is still to come.
#[derive(Debug)]
pub struct Incoming {
    response: Response,
    terms: Terms,
    /// Moved on by any time spent waiting for room.
    began: Instant,
}

impl Client {
    /// `builder` says whom to trust, and which headers every request has.
    pub fn new(builder: ClientBuilder, terms: Terms) -> Result<Self, SetupError> {
        let inner = if terms.system_proxy { builder } else { builder.no_proxy() }
            .redirect(reqwest::redirect::Policy::none())
            .no_gzip()
            .no_zstd()
            .http1_only()
            .user_agent(concat!("catchment/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(terms.connect)
            .build()
            .map_err(|error| SetupError::new(format!("cannot make an HTTP client: {error}")))?;
        Ok(Self { inner, terms })
    }

    /// Sends the request that `fill` completes, and waits for the head of the answer, whatever its status.
    pub async fn send(
        &self,
        method: Method,
        url: Url,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Incoming, LinkError> {
        let (terms, began) = (self.terms, Instant::now());
        match timeout(terms.silence, fill(self.inner.request(method, url)).send()).await {
            Ok(Ok(response)) => Ok(Incoming { response, terms, began }),
            Ok(Err(error)) => Err(LinkError::transport(&error.without_url(), terms.trust_cure)),
            Err(_) => Err(late(format!(
                "connected, but no answer within {:?}; check whether the service is stuck or overloaded",
                terms.silence
            ))),
        }
    }
}

impl Incoming {
    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    /// The body, which is at most `limit_bytes` both as sent and once decompressed.
    pub async fn body(self, limit_bytes: usize) -> Result<Vec<u8>, LinkError> {
        let (received, _) = self.receive(limit_bytes, None).await?;
        match received.encoding {
            Encoding::Identity => Ok(received.bytes),
            _ => received.decompress_within(limit_bytes),
        }
    }

    /// The body as it was sent. Before it grows large, it takes a turn of `limit_bytes` in `room`.
    pub(super) async fn receive(
        mut self,
        limit_bytes: usize,
        room: Option<&Room>,
    ) -> Result<(Received, Option<Turn>), LinkError> {
        let encoding = match self.headers().get(CONTENT_ENCODING).map(|name| name.as_bytes()) {
            Some(b"zstd") => Encoding::Zstd,
            Some(b"gzip") => Encoding::Gzip,
            _ => Encoding::Identity,
        };
        let (mut received, mut turn) = (Received::new(encoding, Vec::new()), None::<Turn>);
        loop {
            let next = self.chunk(received.bytes.len());
            let chunk = match &turn {
                None => next.await?,
                Some(turn) => tokio::select! {
                    chunk = next => chunk?,
                    () = turn.told_to_give_way() => return Err(late(
                        "a large answer came so slowly that it gave way to others; check the service and the network".into(),
                    )),
                },
            };
            let Some(chunk) = chunk else { break };
            let size = received.bytes.len() + chunk.len();
            if size > limit_bytes {
                return Err(too_large(&format!("{} KiB as sent", limit_bytes >> 10)));
            }
            if let Some(room) = room.filter(|_| turn.is_none() && size > SMALL_ANSWER_BYTES) {
                let queued = Instant::now();
                turn = Some(room.take(limit_bytes, CancellationToken::new()).await);
                self.began += queued.elapsed();
                // Pages that are never written cost nothing, while growing in steps leaves holes in the heap.
                received.bytes.reserve_exact(limit_bytes - received.bytes.len());
            }
            received.bytes.extend_from_slice(&chunk);
            turn.iter().for_each(|turn| turn.moved(chunk.len()));
        }
        turn.iter().for_each(Turn::pause);
        Ok((received, turn))
    }

    async fn chunk(&mut self, had_bytes: usize) -> Result<Option<bytes::Bytes>, LinkError> {
        let Terms { silence, total, trust_cure, .. } = self.terms;
        let left = total.saturating_sub(self.began.elapsed());
        let fault = match timeout(silence.min(left), self.response.chunk()).await {
            Ok(chunk) => {
                return chunk.map_err(|error| LinkError::transport(&error.without_url(), trust_cure));
            }
            Err(_) if silence < left => format!("stood still for {silence:?}"),
            Err(_) => format!("did not end within {total:?}"),
        };
        Err(late(format!("the answer {fault}, after {had_bytes} bytes; check the service and the network")))
    }
}

fn late(message: String) -> LinkError {
    LinkError::new(LinkErrorKind::Timeout, message)
}
