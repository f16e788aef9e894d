//! The server's side: an answer holds its turn until it is sent, and gives way by losing its connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, Request};
use axum::http::header::CONTENT_LENGTH;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{Room, SMALL_ANSWER_BYTES, Turn};
use crate::request::{ApiError, preferred_wait};

const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// A connection takes a piece whole, so only small ones show how fast its reader is.
const PIECE_BYTES: usize = 16 << 10;
/// What an answer that is written as it is sent is taken to keep alive: 100,000 rows.
const STREAMED_ANSWER_BYTES: usize = 32 << 20;
/// Answers that wait for a turn are in memory already.
const WAITING_ANSWERS: usize = 4;

/// A request's extension that closes its connection.
#[derive(Clone)]
pub(crate) struct HangUp(pub(crate) CancellationToken);

/// Extracts what a request needs to wait for a turn.
#[derive(Debug)]
pub struct Caller {
    hang_up: CancellationToken,
    patience: Duration,
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self {
            hang_up: head.extensions.get::<HangUp>().map(|it| it.0.clone()).unwrap_or_default(),
            // A caller that gave up first would never learn why it waited.
            patience: preferred_wait(&head.headers)
                .map_or(LONGEST_WAIT, |wait| LONGEST_WAIT.min(wait * 3 / 4)),
        })
    }
}

impl Caller {
    /// Waits for `size` of the room, or refuses with 503.
    pub async fn turn_in(self, room: &Room, size: usize) -> Result<Turn, ApiError> {
        tokio::time::timeout(self.patience, room.take(size, self.hang_up)).await.map_err(|_| busy())
    }
}

fn busy() -> ApiError {
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "other readers are being answered; try again")
}

impl Turn {
    /// The same answer, which holds this turn until it is sent.
    pub fn send(self, response: Response) -> Response {
        let (mut head, body) = response.into_parts();
        if let Some(length) = body.size_hint().exact() {
            head.headers.insert(CONTENT_LENGTH, length.into());
        }
        // The connection may be too full of earlier answers to ask for the first piece.
        self.moved(0);
        let start = (self, body.into_data_stream(), Bytes::new());
        let pieces = stream::try_unfold(start, |(turn, mut chunks, mut rest)| async move {
            if rest.is_empty() {
                turn.pause();
                let Some(chunk) = chunks.try_next().await? else { return Ok(None) };
                rest = chunk;
            }
            let piece = rest.split_to(rest.len().min(PIECE_BYTES));
            turn.moved(piece.len());
            Ok::<_, axum::Error>(Some((piece, (turn, chunks, rest))))
        });
        Response::from_parts(head, Body::from_stream(pieces))
    }
}

/// Makes all large answers to `GET` share `bytes`, for routes that cannot know beforehand how large theirs is.
pub fn budget_large_answers(router: Router, bytes: u32) -> Router {
    let (room, waiting) = (Room::new("a slow reader", bytes), Arc::new(Semaphore::new(WAITING_ANSWERS)));
    router.layer(from_fn(move |caller: Caller, request: Request, next: Next| {
        let (room, waiting) = (room.clone(), Arc::clone(&waiting));
        async move {
            // Any other request has had its effect, and must not be refused afterwards.
            let may_refuse = request.method() == Method::GET;
            let (head, body) = next.run(request).await.into_parts();
            let (size, body) = if may_refuse { weigh(body).await } else { (0, body) };
            let response = Response::from_parts(head, body);
            if size <= SMALL_ANSWER_BYTES {
                return Ok(response);
            }
            let _place = waiting.try_acquire().map_err(|_| busy())?;
            caller.turn_in(&room, size).await.map(|turn| turn.send(response))
        }
    }))
}

/// The memory that a body keeps alive. One of unknown length is read far enough to see whether it is small.
async fn weigh(body: Body) -> (usize, Body) {
    if let Some(length) = body.size_hint().exact() {
        return (length as usize, body);
    }
    let (mut chunks, mut first, mut size) = (body.into_data_stream(), Vec::new(), 0);
    while let Some(chunk) = chunks.next().await {
        size = chunk.as_ref().map_or(usize::MAX, |chunk| size + chunk.len());
        first.push(chunk);
        if size > SMALL_ANSWER_BYTES {
            return (STREAMED_ANSWER_BYTES, Body::from_stream(stream::iter(first).chain(chunks)));
        }
    }
    (size, Body::from_stream(stream::iter(first)))
}
