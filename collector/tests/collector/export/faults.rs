//! Every way in which a cluster says no.

use bytesize::ByteSize;
use catchment_collector::export::{self, ClusterSettings, ProblemKind};
use catchment_collector::store::events::EventFilter;
use catchment_collector::time::DAY_S;
use catchment_testkit::free_port;
use reqwest::Method;
use serde_json::json;

use super::proxy::{Fault, Proxy};
use super::target::{Target, crowd, crowd_totals, drained, exporting, status, waiting};
use crate::harness::{Fixture, MIDNIGHT, eventually, window};

fn dead_url() -> String {
    format!("http://127.0.0.1:{}", free_port())
}

#[tokio::test]
async fn every_document_arrives_once_through_a_run_of_faults() {
    let Some(target) = Target::new() else { return };
    let faults = [
        Fault::FailItems(429),
        Fault::LoseAnswer,
        Fault::FailItems(503),
        Fault::Answer(429, ""),
        Fault::Answer(200, r#"{"items":[]}"#),
        Fault::Answer(500, "{}"),
        Fault::FailItems(500),
        Fault::Answer(200, "<html>Please sign in</html>"),
        Fault::LoseAnswer,
    ];
    let count = faults.len();
    let proxy =
        Proxy::start(&target.url, move |earlier, _| faults.get(earlier).cloned().unwrap_or(Fault::None))
            .await;
    let fixture = exporting(ClusterSettings { batch_documents: 70, ..target.settings(&proxy.url) }).await;
    for minute in 0..5 {
        fixture.store("ams", "ns1", crowd(MIDNIGHT + 60 * minute, 100)).await;
    }
    let running = fixture.run();
    let counts = drained(&fixture).await.counts;
    assert!(proxy.applied().len() > count && counts.repeated_documents > 0);
    assert_eq!((counts.rejected_documents, target.totals().await), (0, crowd_totals(5, 100)));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_request_that_is_too_large_is_split_and_a_dead_node_is_passed_over() {
    let Some(target) = Target::new() else { return };
    let limit = |_, documents| if documents > 30 { Fault::Answer(413, "") } else { Fault::None };
    let proxy = Proxy::start(&target.url, limit).await;
    let urls = vec![dead_url(), proxy.url.clone()];
    let fixture = exporting(ClusterSettings { urls, ..target.settings("") }).await;
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 200)).await;
    let running = fixture.run();
    assert_eq!(drained(&fixture).await.counts.repeated_documents, 0);
    assert_eq!(target.totals().await, crowd_totals(1, 200));
    assert_eq!(proxy.applied().iter().filter(|&fault| *fault != Fault::None).count(), 3);
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_limit_below_one_document_loses_nothing() {
    let Some(target) = Target::new() else { return };
    let proxy = Proxy::start(&target.url, |_, _| Fault::Answer(413, "")).await;
    let fixture = exporting(target.settings(&proxy.url)).await;
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 10)).await;
    let running = fixture.run();
    assert!(waiting(&fixture, ProblemKind::Unexpected).await.message.contains("raise the limit"));
    proxy.heal();
    drained(&fixture).await;
    assert_eq!(target.totals().await, crowd_totals(1, 10));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_refused_login_waits_until_it_is_mended() {
    let Some(target) = Target::new() else { return };
    let proxy = Proxy::start(&target.url, |_, _| Fault::None).await;
    proxy.require_login("Basic YW5uOnJpZ2h0");
    let login = |password: &str| ClusterSettings {
        username: Some("ann".into()),
        password: Some(password.into()),
        ..target.settings(&proxy.url)
    };
    let fixture = Fixture::new().await;
    export::configure(&fixture.collector.store, &login("wrong")).await.unwrap();
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 10)).await;
    let running = fixture.run();
    waiting(&fixture, ProblemKind::LoginRefused).await;
    assert_eq!(status(&fixture).await.backlog.parts, 1);

    export::configure(&fixture.collector.store, &login("right")).await.unwrap();
    drained(&fixture).await;
    assert_eq!(target.totals().await, crowd_totals(1, 10));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_read_only_index_waits_and_holds_up_no_other_day() {
    let Some(target) = Target::new() else { return };
    let fixture = exporting(ClusterSettings { batch_documents: 5, ..target.settings(&target.url) }).await;
    let running = fixture.run();
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 10)).await;
    drained(&fixture).await;
    let block =
        async |on: bool| target.ask(Method::PUT, "@-traffic-*/_settings", json!({"blocks.write": on})).await;
    block(true).await;

    fixture.store("ams", "ns1", crowd(MIDNIGHT + 60, 10)).await;
    fixture.store("ams", "ns1", crowd(MIDNIGHT + DAY_S, 10)).await;
    assert!(waiting(&fixture, ProblemKind::IndexBlocked).await.message.contains("traffic-2026.01.01"));
    eventually("the next day is out", async || (status(&fixture).await.backlog.parts == 1).then_some(()))
        .await;
    assert_eq!(target.totals().await, crowd_totals(2, 10));

    block(false).await;
    assert_eq!(drained(&fixture).await.counts.rejected_documents, 0);
    assert_eq!(target.totals().await, crowd_totals(3, 10));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_rejected_document_is_set_aside_with_its_reason() {
    let Some(target) = Target::new() else { return };
    let narrow = json!({"mappings": {"properties": {"queries": {"type": "byte"}}}});
    target.ask(Method::PUT, "@-traffic-2026.01.01", narrow).await;
    let fixture = target.collector().await;
    fixture
        .store("ams", "ns1", window(MIDNIGHT).row("192.0.2.1", "a4", 999, &[]).row("192.0.2.2", "a4", 7, &[]))
        .await;
    fixture.store("ams", "ns1", window(MIDNIGHT + 60).row("192.0.2.1", "a4", 5, &[])).await;
    let running = fixture.run();
    assert_eq!(drained(&fixture).await.counts.rejected_documents, 1);
    assert_eq!(target.totals().await, (2, 12));
    let [aside] = &fixture.collector.store.set_aside(10).await.unwrap()[..] else { panic!("expected one") };
    assert!(aside.reason.contains("[queries]") && aside.document.contains(r#""queries":999"#), "{aside:?}");
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_full_outbox_drops_the_oldest_and_counts_it_while_collection_goes_on() {
    let Some(target) = Target::new() else { return };
    let small = |url: &str| ClusterSettings { outbox_size: ByteSize::kib(4), ..target.settings(url) };
    let fixture = Fixture::new().await;
    let (store, running) = (&fixture.collector.store, fixture.run());
    export::configure(store, &small(&dead_url())).await.unwrap();
    for minute in 0..20 {
        fixture.store("ams", "ns1", crowd(MIDNIGHT + 60 * minute, 50)).await;
    }
    waiting(&fixture, ProblemKind::Unreachable).await;
    let full = status(&fixture).await;
    let dropped = full.counts.dropped_parts as u64;
    assert!(full.backlog.bytes <= 4_096 && (1..20).contains(&dropped), "{full:?}");
    assert_eq!(
        (full.backlog.parts, full.counts.dropped_queries as u64),
        (20 - dropped, crowd_totals(dropped, 50).1)
    );
    let filter = EventFilter { kind: Some("outbox_full".into()), ..EventFilter::default() };
    assert_eq!(store.events(&filter, 10).await.unwrap().len(), 1);

    export::configure(store, &small(&target.url)).await.unwrap();
    assert_eq!(drained(&fixture).await.backlog.bytes, 0);
    assert_eq!(target.totals().await, crowd_totals(20 - dropped, 50));
    let oldest = target.search("traffic", json!({"size": 1, "sort": "timestamp"})).await;
    assert_eq!(oldest["hits"]["hits"][0]["sort"][0], (MIDNIGHT + 60 * dropped as i64) * 1_000);

    export::resend(store, MIDNIGHT, i64::MAX).await.unwrap();
    drained(&fixture).await;
    assert_eq!(target.totals().await, crowd_totals(20, 50));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_damaged_window_in_the_outbox_is_counted_and_the_others_are_delivered() {
    let Some(target) = Target::new() else { return };
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    export::configure(store, &target.settings(&target.url)).await.unwrap();
    for minute in 0..3 {
        fixture.store("ams", "ns1", crowd(MIDNIGHT + 60 * minute, 50)).await;
    }
    crate::upkeep::damage::flip(&fixture, "outbox", "facts", "true").await;
    let running = fixture.run();
    assert_eq!(drained(&fixture).await.counts.dropped_parts, 1);
    assert_eq!(target.totals().await, crowd_totals(2, 50));
    let filter = EventFilter { kind: Some("export_dropped".into()), ..EventFilter::default() };
    assert_eq!(store.events(&filter, 10).await.unwrap().len(), 1);
    running.stop().await;
    target.clear().await;
}
