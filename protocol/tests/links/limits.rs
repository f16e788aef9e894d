use std::io::Write;
use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use catchment_protocol::answer::{self, Encoding};
use catchment_protocol::link::Endpoint;
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::settings::Tls;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::server::{PATIENCE, Server, greet, greeter, loopback, until_closed};

fn limited(router: Router, limits: Limits) -> Server {
    Server::start(router, &Tls::default(), None, limits)
}

#[tokio::test]
async fn a_port_in_use_is_one_line_with_the_cure() {
    let server = Server::plain(greeter());
    let error = Listener::bind(server.address, &Tls::default(), None, Limits::default()).err().unwrap();
    assert!(
        error.to_string().ends_with("the port is in use; stop what uses it, or choose another with --listen")
    );
}

#[tokio::test]
async fn a_large_body_is_refused_whether_announced_or_chunked() {
    let server = limited(greeter(), Limits { request_bytes: 4, ..Limits::default() });
    assert_eq!(server.status("GET /", "", "1234").await, 200);
    assert_eq!(server.status("GET /", "", "12345").await, 413);
    assert_eq!(server.status("GET /", "", &" ".repeat(4 << 20)).await, 413);
    let chunked =
        "GET / HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n12345\r\n0\r\n\r\n";
    assert!(until_closed(server.connect(chunked).await).await.contains("413"));
}

#[tokio::test]
async fn silent_peers_are_closed_at_every_stage() {
    let limits = Limits { idle_timeout_s: 1, handshake_timeout_s: 1, ..Limits::default() };
    let (plain, folder) = (limited(greeter(), limits), tempfile::tempdir().unwrap());
    let secure =
        Server::start(greeter(), &Tls { on_loopback: true, ..Tls::default() }, Some(folder.path()), limits);
    let no_handshake = secure.connect("").await;
    let half_a_head = plain.connect("GET / HT").await;
    let half_a_body = plain.connect("GET / HTTP/1.1\r\nContent-Length: 9\r\n\r\n1").await;
    let idle = plain.connect("GET / HTTP/1.1\r\n\r\n").await;
    assert_eq!(until_closed(no_handshake).await, "");
    assert!(!until_closed(half_a_head).await.contains("hello"));
    assert!(until_closed(half_a_body).await.contains("408"));
    assert!(until_closed(idle).await.contains("hello"));
}

#[tokio::test]
async fn a_reader_that_stops_reading_frees_the_writer() {
    let freed = Arc::new(Notify::new());
    let signal = Arc::clone(&freed);
    let endless = async move || {
        answer::stream(Encoding::Identity, move |out| {
            while out.write_all(&[b' '; 4096]).is_ok() {}
            signal.notify_one();
            Ok(())
        })
    };
    let server =
        limited(Router::new().route("/", get(endless)), Limits { idle_timeout_s: 1, ..Limits::default() });
    let _stalled = server.connect("GET / HTTP/1.1\r\n\r\n").await;
    tokio::time::timeout(PATIENCE, freed.notified()).await.unwrap();
}

#[tokio::test]
async fn idle_connections_make_way_for_the_reader() {
    let server = limited(greeter(), Limits { connections: 4, idle_timeout_s: 600, ..Limits::default() });
    let mut idle = Vec::new();
    for _ in 0..4 {
        idle.push(server.connect("").await);
    }
    assert_eq!(greet(server.endpoint()).await.unwrap(), "hello");
    assert_eq!(until_closed(idle.remove(0)).await, "");
}

#[tokio::test]
async fn an_answer_under_way_is_finished_when_the_service_stops() {
    let stop = CancellationToken::new();
    let trigger = stop.clone();
    let stop_then_answer = async move || {
        trigger.cancel();
        answer::json(Encoding::Zstd, "goodbye")
    };
    let listener = Listener::bind(loopback(), &Tls::default(), None, Limits::default()).unwrap();
    let endpoint = Endpoint { timeout: PATIENCE, ..Endpoint::new(vec![listener.url()]) };
    let served = listener.serve(Router::new().route("/", get(stop_then_answer)), stop);
    let (served, answer) = tokio::join!(served, greet(endpoint));
    served.unwrap();
    assert_eq!(answer.unwrap(), "goodbye");
}
