//! Downloads from a stand-in for PeeringDB on loopback.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::extract::{Path, Query};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use catchment_collector::analysis::exchanges::{self, Download};
use serde_json::json;

use super::exchanges::stored;
use crate::harness::Fixture;

/// When each request came, and its `Authorization`.
type Requests = Arc<Mutex<Vec<(Instant, String)>>>;

/// Serves at most two rows a page. `refuse` gives the status and `Retry-After` for a request's number.
pub async fn serve(pages: bool, refuse: fn(usize) -> Option<(u16, &'static str)>) -> (String, Requests) {
    let requests = Requests::default();
    let seen = requests.clone();
    let answer = async move |Path(kind): Path<String>,
                             Query(asked): Query<HashMap<String, String>>,
                             headers: HeaderMap| {
        let mut seen = seen.lock().unwrap();
        seen.push((
            Instant::now(),
            headers.get("authorization").map_or("", |key| key.to_str().unwrap()).into(),
        ));
        if let Some((status, wait)) = refuse(seen.len()) {
            return (StatusCode::from_u16(status).unwrap(), [("retry-after", wait)]).into_response();
        }
        let all: Vec<_> = match kind.as_str() {
            "ix" => vec![json!({"id": 1, "name": "One", "country": "NL"})],
            _ => (1..=5).map(|asn| json!({"id": asn, "ix_id": 1, "asn": asn})).collect(),
        };
        let (skip, limit) = if pages { (asked["skip"].parse().unwrap(), 2) } else { (0, usize::MAX) };
        axum::Json(json!({"data": Vec::from_iter(all.iter().skip(skip).take(limit))})).into_response()
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/api/", listener.local_addr().unwrap());
    let router = axum::Router::new().route("/api/{kind}", axum::routing::get(answer));
    tokio::spawn(axum::serve(listener, router).into_future());
    (url, requests)
}

const WHOLE: [&str; 1] = ["One Some(NL) {1: None, 2: None, 3: None, 4: None, 5: None}"];

#[tokio::test]
async fn every_page_is_fetched_with_the_key_and_retry_after_is_obeyed() {
    let (url, requests) = serve(true, |request| (request == 4).then_some((429, "1"))).await;
    let (fixture, download) = (Fixture::new().await, Download::new(&url, Some(&"key\n".into())).unwrap());
    exchanges::load(fixture.db(), download.run().await.unwrap()).await.unwrap();
    assert_eq!(stored(&fixture).await, WHOLE);
    let requests = requests.lock().unwrap();
    assert_eq!(Vec::from_iter(requests.iter().map(|(_, key)| key)), ["Api-Key key"; 7]);
    assert!(requests[4].0 - requests[3].0 >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_mirror_that_ignores_paging_is_read_once() {
    let (fixture, (url, requests)) = (Fixture::new().await, serve(false, |_| None).await);
    exchanges::load(fixture.db(), Download::new(&url, None).unwrap().run().await.unwrap()).await.unwrap();
    assert_eq!(stored(&fixture).await, WHOLE);
    assert_eq!(requests.lock().unwrap().len(), 4);
}

#[tokio::test]
async fn a_refusal_midway_fails_the_download_and_says_what_to_do() {
    let servers = [
        (
            serve(true, |request| (request > 3).then_some((429, "3540"))).await,
            "wait 3540 s; use an API key",
            4,
        ),
        (serve(true, |request| (request > 3).then_some((503, "0"))).await, "4 times; try later", 7),
        (serve(true, |_| Some((401, ""))).await, "check the API key", 1),
    ];
    for ((url, requests), cure, count) in servers {
        let error = Download::new(&url, None).unwrap().run().await.unwrap_err().to_string();
        assert!(error.contains(cure), "{error}");
        assert_eq!(requests.lock().unwrap().len(), count);
    }
}
