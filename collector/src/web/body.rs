//! The one place where a request's body is read, within its route's limit.

use axum::body::{Body, Bytes, HttpBody};
use catchment_protocol::listen::Limits;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::failure::Failure;

/// A route on which an administrator may send more than `limits.request_bytes`, and how many bytes.
pub(super) type BodyLimit = (&'static str, usize);

pub(super) struct Bodies {
    limits: Limits,
    routes: Vec<BodyLimit>,
    /// Large bodies take turns, so that only one is in memory.
    large: Semaphore,
}

impl Bodies {
    pub fn new(limits: Limits, routes: Vec<BodyLimit>) -> Self {
        Self { limits, routes, large: Semaphore::new(1) }
    }

    /// `route` is `None` unless an administrator asks. Keep the turn until the request is answered.
    pub async fn read(
        &self,
        body: Body,
        route: Option<&str>,
    ) -> Result<(Bytes, Option<SemaphorePermit<'_>>), Failure> {
        let usual_bytes = self.limits.request_bytes;
        let own = self.routes.iter().filter(|(path, _)| Some(*path) == route);
        let limit_bytes = own.map(|&(_, bytes)| bytes).fold(usual_bytes, usize::max);
        let is_small = limit_bytes == usual_bytes
            || body.size_hint().upper().is_some_and(|bytes| bytes <= usual_bytes as u64);
        let turn = if is_small { None } else { self.large.acquire().await.ok() };
        let bytes = self.limits.read_body(body, limit_bytes).await;
        Ok((bytes.map_err(|(status, message)| Failure::new(status, message))?.into(), turn))
    }

    /// For a refused request, whose sender may not look at the answer until the body is sent.
    pub async fn skip(&self, body: Body) {
        let _ = self.limits.read_body(body, 0).await;
    }
}
