//! Serving behind the guard, with room for the one request that may be large: a list of zones.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::Method;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{Guard, in_header, protect};
use crate::listen::{Limits, Listener};
use crate::settings::MAX_TEXT_BYTES;
use crate::simple::{ApiError, CONFIG_PATH};

struct Bodies {
    guard: Arc<Guard>,
    limits: Limits,
    config_bytes: usize,
    /// One large body at a time is in memory.
    turn: Semaphore,
}

impl Guard {
    /// Serves a router under [`Self::protect`] until `stop` is cancelled. Whatever `request_bytes` is, a
    /// `POST /config` may have up to `config_bytes` if its credentials are in its header, and right.
    pub async fn serve(
        self,
        listener: Listener,
        router: Router,
        config_bytes: usize,
        stop: CancellationToken,
    ) -> io::Result<()> {
        let (guard, limits) = (Arc::new(self), listener.limits());
        let config_bytes = config_bytes.min(MAX_TEXT_BYTES).max(limits.request_bytes);
        let bodies = Bodies { guard: Arc::clone(&guard), limits, config_bytes, turn: Semaphore::new(1) };
        listener
            .serve_unread(protect(guard, router).layer(from_fn_with_state(Arc::new(bodies), read)), stop)
            .await
    }
}

async fn read(State(bodies): State<Arc<Bodies>>, request: Request, next: Next) -> Response {
    let ((head, body), Bodies { guard, limits, config_bytes, turn }) = (request.into_parts(), &*bodies);
    let is_large = body.size_hint().upper().is_none_or(|len| len > limits.request_bytes as u64)
        && (&head.method, head.uri.path()) == (&Method::POST, CONFIG_PATH)
        && (guard.is_open() || in_header(&head.headers).is_some());
    if is_large && let Some(refusal) = guard.refusal(&head, &[]) {
        // This passes over the body, so that the refusal arrives.
        drop(limits.read_body(body, 0).await);
        return refusal;
    }
    let _turn = if is_large { turn.acquire().await.ok() } else { None };
    match limits.read_body(body, if is_large { *config_bytes } else { limits.request_bytes }).await {
        Ok(bytes) => next.run(Request::from_parts(head, Body::from(bytes))).await,
        Err((status, message)) => ApiError::new(status, message).into_response(),
    }
}
