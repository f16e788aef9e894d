use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::HeaderMap;
use axum::response::Redirect;
use axum::routing::get;
use catchment_protocol::answer::{self, Encoding, zstd_encoder};
use catchment_protocol::link::{Endpoint, Link, LinkErrorKind, MAX_PAGE_ITEMS, Received, count_items};
use catchment_protocol::page::{MAX_DECOMPRESSED_PAGE_BYTES, Page, ServerPage, WINDOWS_PATH};
use futures_util::{StreamExt, stream};
use rand::{Rng, SeedableRng};
use serde::de::IgnoredAny;

use crate::server::{Server, greet, greeter};

fn page() -> Page<u32> {
    let server = ServerPage { name: "ns1".into(), error: None, probe: None, windows: (0..100).collect() };
    Page { servers: vec![server], cursor: "c".into(), more: false }
}

fn zstd(text: &[u8]) -> Vec<u8> {
    let mut encoder = zstd_encoder(Vec::new()).unwrap();
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

async fn failure_of(router: Router, timeout: Option<Duration>) -> LinkErrorKind {
    let server = Server::plain(router);
    let endpoint = Endpoint { timeout: timeout.unwrap_or(server.endpoint().timeout), ..server.endpoint() };
    Link::new(endpoint).unwrap().fetch_page(None, None).await.unwrap_err().kind()
}

#[test]
fn the_best_encoding_that_is_offered_is_chosen() {
    for (offer, chosen) in [
        ("gzip, deflate, br, ZSTD", Encoding::Zstd),
        ("zstd;q=0, gzip;q=0.5", Encoding::Gzip),
        ("br", Encoding::Identity),
    ] {
        let headers = HeaderMap::from_iter([("accept-encoding".parse().unwrap(), offer.parse().unwrap())]);
        assert_eq!(Encoding::negotiate(&headers), chosen);
    }
}

#[tokio::test]
async fn a_page_arrives_in_every_encoding() {
    for encoding in [Encoding::Zstd, Encoding::Gzip, Encoding::Identity] {
        let server = Server::plain(
            Router::new().route(WINDOWS_PATH, get(async move || answer::json(encoding, page()))),
        );
        let received = Link::new(server.endpoint()).unwrap().fetch_page(Some("c"), Some(5)).await.unwrap();
        assert_eq!(received.decode_page(), Ok(page()));
    }
}

#[test]
fn a_flipped_bit_or_a_cut_never_yields_another_page() {
    let sent = zstd(&serde_json::to_vec(&page()).unwrap());
    let decode = |bytes: Vec<u8>| Received::new(Encoding::Zstd, bytes).decode_page::<u32>();
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for position in 0..sent.len() {
        let mut flipped = sent.clone();
        flipped[position] ^= 1 << random.random_range(0..8);
        assert!(decode(flipped).ok().is_none_or(|decoded| decoded == page()), "byte {position}");
        assert_eq!(decode(sent[..position].to_vec()).unwrap_err().kind(), LinkErrorKind::Damaged);
    }
}

#[test]
fn a_small_answer_that_would_decode_large_is_refused() {
    let kind = |text: &[u8]| {
        Received::new(Encoding::Zstd, zstd(text)).decode_page::<IgnoredAny>().unwrap_err().kind()
    };
    assert_eq!(kind(&vec![b' '; MAX_DECOMPRESSED_PAGE_BYTES + 1]), LinkErrorKind::TooLarge);
    assert_eq!(kind("[],".repeat(MAX_PAGE_ITEMS + 1).as_bytes()), LinkErrorKind::TooLarge);
    let numbers = format!(r#"{{"servers": [{{"name": "a", "windows": [{}"#, "0,".repeat(MAX_PAGE_ITEMS));
    assert_eq!(kind(numbers.as_bytes()), LinkErrorKind::TooLarge);
    assert_eq!(count_items(br#"{"a[\"{": ["\\", 1]}"#), 4);
}

#[tokio::test]
async fn an_endless_a_cut_and_a_stalled_answer_each_end_in_an_error() {
    let at_windows = |handler| Router::new().route(WINDOWS_PATH, handler);
    let endless = async || {
        answer::stream(Encoding::Identity, |out| {
            loop {
                out.write_all(&[b' '; 1 << 16])?
            }
        })
    };
    assert_eq!(failure_of(at_windows(get(endless)), None).await, LinkErrorKind::TooLarge);
    let cut =
        async || answer::stream(Encoding::Zstd, |out| out.write_all(b"{}").and(Err(io::Error::other("no"))));
    assert_eq!(failure_of(at_windows(get(cut)), None).await, LinkErrorKind::Unreachable);
    let stalled = async || Body::from_stream(stream::iter([io::Result::Ok("{")]).chain(stream::pending()));
    assert_eq!(
        failure_of(at_windows(get(stalled)), Some(Duration::from_millis(200))).await,
        LinkErrorKind::Timeout
    );
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let reached = Arc::new(AtomicBool::new(false));
    let note = Arc::clone(&reached);
    let target = Server::plain(Router::new().fallback(async move || note.store(true, Ordering::SeqCst)));
    let redirect = Redirect::temporary(target.url.as_str());
    assert_eq!(failure_of(Router::new().fallback(get(redirect)), None).await, LinkErrorKind::Status(307));
    assert!(!reached.load(Ordering::SeqCst));
}

#[tokio::test]
async fn the_next_url_is_tried_when_one_refuses() {
    let (server, unheard) = (Server::plain(greeter()), tokio::net::TcpSocket::new_v4().unwrap());
    unheard.bind(crate::server::loopback()).unwrap();
    let refusing = format!("http://{}", unheard.local_addr().unwrap()).parse().unwrap();
    let mut endpoint = Endpoint { urls: vec![refusing], ..server.endpoint() };
    let error = greet(endpoint.clone()).await.unwrap_err();
    assert!(error.may_retry() && error.to_string().contains("connection refused; check"), "{error}");
    endpoint.urls.push(server.url.clone());
    assert_eq!(greet(endpoint).await.unwrap(), "hello");
}

#[test]
fn plain_http_beyond_loopback_needs_the_insecure_flag() {
    let endpoint = Endpoint::new(vec!["http://192.0.2.1:8051".parse().unwrap()]);
    assert_eq!(Link::new(endpoint.clone()).unwrap_err().kind(), LinkErrorKind::Setup);
    assert!(Link::new(Endpoint { insecure_plain_http: true, ..endpoint }).is_ok());
}
