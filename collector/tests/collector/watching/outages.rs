//! Servers that stop, leave or are renamed.

use axum::routing::get;
use axum::{Json, Router};
use catchment_collector::store::fleet::{Kind, LocationLink, LocationSecrets};
use catchment_collector::time;
use catchment_protocol::page::{BootId, Page};
use serde_json::json;

use super::{assert_says, first_chart, hatching, minutes, steady, visit, words};
use crate::harness::{Fixture, MIDNIGHT, eventually, page};
use crate::web::browser::Browser;

/// Gives `ams` a middleware that lists these probes, and cannot reach those that are marked.
async fn answer_for(fixture: &Fixture, probes: &[(&str, bool)]) {
    let servers = probes.iter().map(|&(name, is_down)| {
        let mut server = page(name, BootId(rand::random()), Vec::new()).servers.remove(0);
        if is_down {
            (server.probe, server.error) = (None, Some("connection refused".into()));
        }
        server
    });
    let page: Page = Page { servers: servers.collect(), cursor: String::new(), more: false };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let urls = vec![format!("http://{}", listener.local_addr().unwrap()).parse().unwrap()];
    let routes = Router::new().route("/v1/windows", get(Json(json!(page))));
    tokio::spawn(axum::serve(listener, routes).into_future());
    let link = LocationLink { kind: Kind::Stack, urls, ..LocationLink::default() };
    fixture.collector.store.put_location("ams", &link, &LocationSecrets::default()).await.unwrap();
}

/// Runs the collector until it has tried every location.
async fn after_first_pulls(fixture: &Fixture) -> Browser {
    let browser = visit(fixture);
    let count = fixture.collector.store.location_revisions().await.unwrap().len();
    let tried = || fixture.collector.puller.status().iter().filter(|location| location.pulls > 0).count();
    eventually("every location was tried", async || (tried() == count).then_some(())).await;
    browser
}

#[tokio::test]
async fn a_server_that_stopped_before_the_range_is_hatched_and_one_that_joined_later_is_not() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "stopped", 0..2).await;
    steady(&fixture, "ams", "steady", 0..8).await;
    steady(&fixture, "ams", "newcomer", 6..8).await;
    answer_for(&fixture, &[("stopped", true), ("steady", false), ("newcomer", false)]).await;
    let mut browser = after_first_pulls(&fixture).await;
    for path in ["/", "/explore", "/analysis/moves"] {
        let page = browser.get(&format!("{path}?{}", minutes(4, 8))).await;
        assert_eq!(hatching(&page), "////", "{path}");
        assert_says(&page, "Hatched where stopped went unwatched");
    }
}

#[tokio::test]
async fn a_renamed_server_and_a_retired_location_are_hatched_only_in_gaps_of_their_own_time() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "old", 0..3).await;
    steady(&fixture, "ams", "new", 3..8).await;
    steady(&fixture, "gru", "gru1", [0, 3]).await;
    fixture.collector.store.retire_location(fixture.location("gru").await.id).await.unwrap();
    answer_for(&fixture, &[("new", false)]).await;
    let mut browser = after_first_pulls(&fixture).await;
    for path in ["/", "/analysis/moves"] {
        assert_eq!(hatching(&browser.get(&format!("{path}?{}", minutes(0, 8))).await), ".//.....", "{path}");
    }
    assert_eq!(hatching(&browser.get(&format!("/?{}", minutes(1, 3))).await), "//");
}

#[tokio::test]
async fn the_newest_minute_shows_a_known_outage_at_once() {
    let fixture = Fixture::new().await;
    let newest = (time::now() - MIDNIGHT) / 60;
    steady(&fixture, "ams", "stopped", newest - 3..newest).await;
    steady(&fixture, "ams", "steady", newest - 3..=newest).await;
    answer_for(&fixture, &[("stopped", true), ("steady", false)]).await;
    let page = after_first_pulls(&fixture).await.get(&format!("/?{}", minutes(newest - 3, newest + 1))).await;
    assert_eq!(hatching(&page), ".../");
    assert_eq!(first_chart(&page)["series"][0]["values"], json!([2.0, 2.0, 2.0, 1.0]));
    assert_says(&page, "without some servers");
}

#[tokio::test]
async fn after_a_restart_the_banner_names_each_server_and_since_when() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "refusing", [3, 1_500]).await;
    steady(&fixture, "ams", "silent", [7]).await;
    steady(&fixture, "gru", "long-gone", [-9_000]).await;
    steady(&fixture, "gru", "gru1", [61]).await;
    steady(&fixture, "gru", "gru2", [61]).await;
    answer_for(&fixture, &[("refusing", true), ("silent", false)]).await;
    let fixture = fixture.reopen().await;
    let page = after_first_pulls(&fixture).await.get("/").await;
    assert_says(&page, "refusing at ams : nothing since 2026-01-02 01:01:00 UTC");
    assert_says(&page, "silent at ams : nothing since 2026-01-01 00:08:00 UTC");
    assert_says(&page, "gru1, gru2 at gru : nothing since 2026-01-01 01:02:00 UTC");
    assert!(!words(&page).contains("long-gone"));
}
