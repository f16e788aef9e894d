//! One connection, from the handshake to its last answer.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::Limits;
use super::admission::Seat;
use super::stall::StallLimited;
use crate::request::ApiError;
use crate::room::HangUp;
use crate::wire::simple::HEALTH_PATH;

/// The most that HTTP or TLS buffers in one direction, and so the limit on a request's headers.
const BUFFER_BYTES: usize = 32 << 10;
/// RFC 8446, section 5.1.
const TLS_HANDSHAKE_RECORD: u8 = 22;
const USE_HTTPS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\
    content-type: application/json\r\n\r\n{\"error\":\"this port speaks TLS; use https://\"}\n";

pub(super) struct Site {
    pub(super) router: Router,
    pub(super) acceptor: Option<TlsAcceptor>,
    pub(super) limits: Limits,
    /// Whether a body is read before the router gets it.
    pub(super) reads_bodies: bool,
    pub(super) stop: CancellationToken,
}

impl Site {
    pub(super) async fn attend(self: Arc<Self>, stream: TcpStream, peer: SocketAddr, seat: Seat) {
        if let Some(Err(error)) = seat.displaced.run_until_cancelled(self.open(stream, peer, &seat)).await {
            tracing::debug!(%peer, %error, "a connection failed");
        }
    }

    fn idle_timeout(&self) -> Duration {
        Duration::from_secs(self.limits.idle_timeout_s.into())
    }

    async fn open(&self, stream: TcpStream, peer: SocketAddr, seat: &Seat) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let Some(acceptor) = &self.acceptor else {
            return self.converse(StallLimited::new(stream, self.idle_timeout()), peer, seat).await;
        };
        let patience = Duration::from_secs(self.limits.handshake_timeout_s.into());
        match self.stop.run_until_cancelled(timeout(patience, self.handshake(acceptor, stream))).await {
            Some(secured) => self.converse(secured??, peer, seat).await,
            None => Ok(()),
        }
    }

    async fn handshake(
        &self,
        tls: &TlsAcceptor,
        mut stream: TcpStream,
    ) -> io::Result<TlsStream<StallLimited>> {
        let mut first = [0];
        stream.peek(&mut first).await?;
        if first != [TLS_HANDSHAKE_RECORD] {
            stream.write_all(USE_HTTPS).await?;
            stream.shutdown().await?;
            // Closing with the request unread would reset the connection, and lose the advice.
            tokio::io::copy(&mut stream.take(BUFFER_BYTES as u64), &mut tokio::io::sink()).await?;
            return Err(io::Error::other("the peer does not speak TLS"));
        }
        let stream = StallLimited::new(stream, self.idle_timeout());
        tls.accept_with(stream, |session| session.set_buffer_limit(Some(BUFFER_BYTES))).await
    }

    async fn converse<S>(&self, stream: S, peer: SocketAddr, seat: &Seat) -> io::Result<()>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let service = service_fn(|mut request: Request<hyper::body::Incoming>| async move {
            request.extensions_mut().insert(HangUp(seat.displaced.clone()));
            let busy = seat.busy();
            let response = self.answer(request.map(Body::new), peer, seat).await;
            // The body holds the mark, so that it lasts until the answer is sent.
            let holding = move |error| {
                let _busy = &busy;
                error
            };
            Ok::<_, Infallible>(response.map(|body| http_body_util::BodyExt::map_err(body, holding)))
        });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.idle_timeout())
                .max_buf_size(BUFFER_BYTES)
                .serve_connection(TokioIo::new(stream), service)
        );
        tokio::select! {
            ended = connection.as_mut() => return ended.map_err(io::Error::other),
            () = self.stop.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        connection.await.map_err(io::Error::other)
    }

    async fn answer(&self, request: Request, peer: SocketAddr, seat: &Seat) -> Response {
        let (mut head, mut body) = request.into_parts();
        if self.reads_bodies {
            match self.limits.read_body(body, self.limits.request_bytes).await {
                Ok(bytes) => body = bytes.into(),
                Err((status, message)) => return ApiError::new(status, message).into_response(),
            }
        }
        let is_health = head.uri.path() == HEALTH_PATH;
        head.extensions.insert(ConnectInfo(peer));
        let Ok(response) = self.router.clone().oneshot(Request::from_parts(head, body)).await;
        let is_public = is_health || response.extensions().get::<super::Public>().is_some();
        if response.status().is_success() && !is_public {
            seat.mark_served();
        }
        response
    }
}
