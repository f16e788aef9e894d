//! Reading a request's body, within a limit on its size and on its pace.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::Limits;

/// Closing on an unread body resets the connection and loses the refusal, so this much is skipped first.
const MAX_SKIPPED_BYTES: usize = 4 << 20;

impl Limits {
    /// Reads a body of at most `limit_bytes`, each `request_bytes` of which must come within
    /// `idle_timeout_s`. An error is the status and the message to answer with.
    pub async fn read_body(&self, body: Body, limit_bytes: usize) -> Result<Vec<u8>, (StatusCode, String)> {
        let too_large = || {
            let cure = if limit_bytes == self.request_bytes { ", or raise limits.request_bytes" } else { "" };
            (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit_bytes} bytes; send less{cure}"))
        };
        let too_slow = |_| (StatusCode::REQUEST_TIMEOUT, "the body came too slowly".into());
        let cut_short = |_| (StatusCode::BAD_REQUEST, "the body was cut short; send it again".into());
        let give_up_bytes = limit_bytes.saturating_add(MAX_SKIPPED_BYTES);
        if body.size_hint().lower() > give_up_bytes as u64 {
            return Err(too_large());
        }
        let patience = Duration::from_secs(self.idle_timeout_s.into());
        let (mut deadline, mut paced_bytes) = (Instant::now() + patience, 0);
        let (mut chunks, mut bytes, mut sent_bytes) = (body.into_data_stream(), Vec::new(), 0);
        while sent_bytes <= give_up_bytes
            && let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(too_slow)?
        {
            let chunk = chunk.map_err(cut_short)?;
            sent_bytes += chunk.len();
            if sent_bytes <= limit_bytes {
                bytes.extend_from_slice(&chunk);
            }
            if bytes.len() - paced_bytes > self.request_bytes {
                (deadline, paced_bytes) = (Instant::now() + patience, bytes.len());
            }
        }
        if sent_bytes > limit_bytes { Err(too_large()) } else { Ok(bytes) }
    }
}
