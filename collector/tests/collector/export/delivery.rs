//! What arrives in a healthy cluster, and what leaves it.

use catchment_collector::export::{self, ClusterSettings};
use catchment_collector::store::events::NewEvent;
use catchment_collector::time::{self, DAY_S};
use reqwest::Method;
use serde_json::{Value, json};

use super::target::{Target, crowd, crowd_totals, drained, exporting, status};
use crate::harness::{Fixture, MIDNIGHT, eventually, window};

#[tokio::test]
async fn documents_arrive_in_daily_indices_with_their_mappings() {
    let Some(target) = Target::new() else { return };
    let fixture = target.collector().await;
    let late = window(MIDNIGHT - 60).row("192.0.2.7", "a4", 10, &[16, 32]).row("192.0.2.7", "b4", 3, &[]);
    fixture.store("ams", "ns1", late).await;
    fixture
        .store("ams", "ns1", window(MIDNIGHT).row("2001:db8::1", "a6", 1 << 33, &[]).row("*", "a4", 5, &[]))
        .await;
    let alert = NewEvent { kind: "alert_fired", location: None, server: None, message: "A surge".into() };
    fixture.collector.store.record_event(&alert, MIDNIGHT).await.unwrap();
    let running = fixture.run();
    drained(&fixture).await;

    assert_eq!(target.totals().await, (3, (1 << 33) + 18));
    let found = target.search("traffic", json!({"query": {"term": {"ip_address": "192.0.2.0/24"}}})).await;
    let hit = &found["hits"]["hits"][0];
    assert_eq!(hit["_index"], format!("{}-traffic-2025.12.31", target.prefix));
    let fields = ["location", "dns", "as_number", "as_name", "region", "anycast_a4", "anycast_b4", "RTT_avg"];
    let expected = json!(["ams", "ns1", 64_500, "Example Europe", "Europe", 10, 3, 24.0]);
    assert_eq!(json!(fields.map(|field| &hit["_source"][field])), expected);

    let types = target.ask(Method::GET, "@-traffic-*/_field_caps?fields=*", Value::Null).await;
    for (field, kind) in
        [("ip_address", "ip"), ("timestamp", "date"), ("dns", "keyword"), ("anycast_a6", "long")]
    {
        assert_eq!(Vec::from_iter(types["fields"][field].as_object().unwrap().keys()), [kind]);
    }
    for (family, query, count) in
        [("servers", "dns:ns1", 2), ("events", "kind:alert_fired AND message:surge", 1)]
    {
        let found = target.search(family, json!({"query": {"query_string": {"query": query}}})).await;
        assert_eq!(found["hits"]["total"]["value"], count, "{family}");
    }
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_flood_gives_few_documents_and_true_sums() {
    let Some(target) = Target::new() else { return };
    let fixture = Fixture::with(|settings| {
        settings.elasticsearch = target.settings(&target.url);
        settings.storage.max_documents_per_window = 100;
    });
    let fixture = fixture.await;
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 3_000)).await;
    let running = fixture.run();
    drained(&fixture).await;
    assert_eq!(target.totals().await, (100, crowd_totals(1, 3_000).1));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_cluster_set_at_run_time_gets_earlier_windows_on_request_and_only_once() {
    let Some(target) = Target::new() else { return };
    let fixture = Fixture::new().await;
    let (store, running) = (&fixture.collector.store, fixture.run());
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 20)).await;
    assert_eq!(status(&fixture).await.backlog.parts, 0);
    assert!(export::resend(store, 0, i64::MAX).await.unwrap_err().to_string().contains("no cluster"));

    export::configure(store, &target.settings(&target.url)).await.unwrap();
    fixture.store("ams", "ns1", crowd(MIDNIGHT + 60, 20)).await;
    drained(&fixture).await;
    assert_eq!(target.totals().await, crowd_totals(1, 20));

    assert!(export::resend(store, 0, MIDNIGHT).await.unwrap_err().to_string().contains("no window"));
    assert_eq!(export::resend(store, MIDNIGHT, MIDNIGHT + 120).await.unwrap().parts, 2);
    assert_eq!(drained(&fixture).await.counts.repeated_documents, 21);
    assert_eq!(target.totals().await, crowd_totals(2, 20));

    // An emptied cluster must get its templates back before its documents.
    target.clear().await;
    export::resend(store, 0, i64::MAX).await.unwrap();
    drained(&fixture).await;
    let found = target.search("traffic", json!({"query": {"term": {"ip_address": "10.0.0.0/8"}}})).await;
    assert_eq!(found["hits"]["total"]["value"], 40);
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn start_up_settings_cannot_be_changed_and_saved_ones_survive_a_restart() {
    let saved = ClusterSettings::at("https://ann:a-stored-password@search.example");
    let fixed = exporting(ClusterSettings::at("https://other.example")).await;
    let refusal = export::configure(&fixed.collector.store, &saved).await.unwrap_err();
    assert!(refusal.to_string().contains("settings file"));

    let fixture = Fixture::new().await;
    export::configure(&fixture.collector.store, &saved).await.unwrap();
    let fixture = fixture.reopen().await;
    assert_eq!(status(&fixture).await.urls, ["https://search.example/"]);
    let password = export::settings(&fixture.collector.store).await.unwrap().settings.password;
    assert_eq!(password, Some("a-stored-password".into()));
    for file in std::fs::read_dir(&fixture.collector.settings.general.data).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("a-stored-password"));
    }
}

#[tokio::test]
async fn retention_spares_a_replayed_capture_and_indices_that_are_not_ours() {
    let Some(target) = Target::new() else { return };
    target.ask(Method::PUT, "@-traffic-2001.01.01", json!({})).await;
    let fixture = exporting(ClusterSettings { retention_days: 7, ..target.settings(&target.url) }).await;
    let (store, now) = (&fixture.collector.store, time::now());
    fixture.store("ams", "ns1", crowd(1_000_000_020, 3)).await;
    let running = fixture.run();
    drained(&fixture).await;
    target.ask(Method::PUT, "@-traffic-kept-2001.01.01", json!({})).await;

    assert_eq!(export::delete_expired(store, now + 6 * DAY_S).await.unwrap(), [""; 0]);
    assert_eq!(target.totals().await, crowd_totals(1, 3));
    export::delete_expired(store, now + 9 * DAY_S).await.unwrap();
    assert_eq!(target.indices().await, ["owner", "traffic-2001.01.01", "traffic-kept-2001.01.01"]);
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_hidden_address_keeps_its_network_and_never_reaches_the_cluster() {
    let Some(target) = Target::new() else { return };
    let fixture = Fixture::with(|settings| {
        settings.elasticsearch = target.settings(&target.url);
        settings.privacy.ipv4_prefix_length = Some(24);
        settings.privacy.pseudonyms = true;
    });
    let fixture = fixture.await;
    let clients = window(MIDNIGHT).row("192.0.2.7", "a4", 10, &[]).row("192.0.2.8", "a4", 3, &[]);
    fixture.store("ams", "ns1", clients.row("2001:db8::1", "a6", 1, &[])).await;
    let running = fixture.run();
    drained(&fixture).await;
    let found = target.search("traffic", json!({"sort": "queries"})).await;
    let hits = found["hits"]["hits"].as_array().unwrap();
    let shown = |hit: &Value| json!(["row_kind", "as_number", "queries"].map(|field| &hit["_source"][field]));
    assert_eq!(
        Value::from_iter(hits.iter().map(shown)),
        json!([["client", 64_503, 1], ["prefix", 64_500, 13]])
    );
    assert!(!found.to_string().contains("192.0.2.") && !found.to_string().contains("2001:db8:"));
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn the_outbox_gets_at_most_half_of_the_disk_cap() {
    let fixture = Fixture::with(|settings| settings.retention.max_disk = bytesize::ByteSize::mib(10)).await;
    let running = fixture.run();
    eventually("the limit shows", async || (status(&fixture).await.outbox_size == 5 << 20).then_some(()))
        .await;
    running.stop().await;
}
