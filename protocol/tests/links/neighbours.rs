//! Peers that are slow, idle or without end cost the others nothing.

use std::io::Write;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use catchment_protocol::answer::{self, Encoding};
use catchment_protocol::link::{Endpoint, Link, LinkErrorKind, Method, Request};
use catchment_protocol::listen::Limits;
use catchment_protocol::room::{Caller, Room, budget_large_answers};
use catchment_protocol::settings::Tls;
use catchment_protocol::simple::ApiError;
use futures_util::{StreamExt, stream};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::server::{Server, greet, greeter, until_closed};

/// More than the kernel buffers for one connection.
const LARGE_BYTES: usize = 24 << 20;

fn patient(router: Router, connections: usize) -> Server {
    let limits =
        Limits { connections, connections_per_peer: connections, idle_timeout_s: 600, ..Limits::default() };
    Server::start(router, &Tls::default(), None, limits)
}

/// A connection that has read the start of its answer, and reads no more.
async fn stalled(server: &Server, path: &str) -> TcpStream {
    let mut stream = server.connect(&format!("GET {path} HTTP/1.1\r\n\r\n")).await;
    let mut status = [0; 12];
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    stream
}

#[tokio::test]
async fn idle_readers_at_the_same_address_give_way() {
    let (server, mut idle) = (patient(greeter(), 16), Vec::new());
    for _ in 0..16 {
        idle.push(stalled(&server, "/").await);
    }
    assert_eq!(greet(server.endpoint()).await.unwrap(), "hello");
    assert!(until_closed(idle.remove(0)).await.contains("hello"));
}

#[tokio::test]
async fn large_answers_share_a_budget_and_small_ones_need_none() {
    let streamed = async || answer::stream(Encoding::Identity, |out| out.write_all(&vec![b' '; LARGE_BYTES]));
    let router =
        greeter().route("/whole", get(async || vec![b' '; LARGE_BYTES])).route("/streamed", get(streamed));
    let server = patient(budget_large_answers(router, 32 << 20), 16);
    let link = Link::new(server.endpoint()).unwrap();
    for path in ["/whole", "/streamed"] {
        let unread = stalled(&server, path).await;
        assert_eq!(greet(server.endpoint()).await.unwrap(), "hello");
        assert!(link.send(&Request::new(Method::GET, path)).await.unwrap().sent_bytes() >= LARGE_BYTES);
        assert!(until_closed(unread).await.len() < LARGE_BYTES, "{path}");
    }
}

#[tokio::test]
async fn a_caller_that_gets_no_turn_is_told_why_within_its_wait() {
    let room = Room::new("a test", 1);
    let never_ready = move |caller: Caller| async move {
        let start = stream::iter([Ok::<_, ApiError>("[")]).chain(stream::pending());
        caller
            .turn_in(&room, 1)
            .await
            .map(|turn| turn.send(axum::response::Response::new(Body::from_stream(start))))
    };
    let server = patient(Router::new().route("/", get(never_ready)), 16);
    let _waits_for_the_server = stalled(&server, "/").await;
    let answer = server.exchange("GET /", "Prefer: wait=1\r\n", "").await;
    assert!(answer.contains("503") && answer.contains("other readers are being answered"), "{answer}");
}

#[tokio::test]
async fn a_timeout_tells_a_silent_service_from_an_answer_that_stops() {
    let stops = async || Body::from_stream(stream::iter([Ok::<_, ApiError>("[1,")]).chain(stream::pending()));
    let server = patient(
        Router::new().route("/silent", get(std::future::pending::<()>)).route("/stops", get(stops)),
        16,
    );
    let link = Link::new(Endpoint { timeout: Duration::from_secs(3), ..server.endpoint() }).unwrap();
    let (silent, stopped) = tokio::join!(link.get::<()>("/silent"), link.get::<()>("/stops"));
    for (error, cause) in
        [(silent.unwrap_err(), "connected, but no answer"), (stopped.unwrap_err(), "after 3 bytes")]
    {
        assert_eq!(error.kind(), LinkErrorKind::Timeout);
        assert!(error.to_string().contains(cause) && !error.to_string().contains("firewall"), "{error}");
    }
}
