//! Answers, zones and samples in a real cluster.

use catchment_collector::export::{self, ClusterSettings, ProblemKind};
use catchment_collector::time::{self, DAY_S};
use reqwest::Method;
use serde_json::{Value, json};

use super::proxy::{Fault, Proxy};
use super::target::{Target, drained, exporting, status, waiting};
use crate::harness::{Fixture, MIDNIGHT, window};
use crate::incident::minute;

const NAME: &str = "x.victim.example.";

/// The number of documents, and the sum of each field.
async fn sums(target: &Target, family: &str, fields: &[&str]) -> Vec<f64> {
    let sums = Value::from_iter(fields.iter().map(|field| (*field, json!({"sum": {"field": field}}))));
    let answer = target.search(family, json!({"size": 0, "aggs": sums})).await;
    let values = fields.iter().map(|field| &answer["aggregations"][field]["value"]);
    [&answer["hits"]["total"]["value"]]
        .into_iter()
        .chain(values)
        .map(|value| value.as_f64().unwrap_or(0.0))
        .collect()
}

async fn assert_has_the_minute(target: &Target) {
    let figures = ["responses", "nxdomain", "servfail", "refused", "truncated", "response_bytes"];
    assert_eq!(sums(target, "traffic", &figures).await[1..], [840.0, 120.0, 60.0, 0.0, 0.0, 267_000.0]);
    let of_zones =
        ["queries", "rcodes.NXDOMAIN", "qtypes.ANY", "response_times.from_1s", "response_time_count"];
    assert_eq!(sums(target, "zones", &of_zones).await, [2.0, 900.0, 120.0, 120.0, 60.0, 840.0]);
    assert_eq!(sums(target, "samples", &["queries", "response_bytes"]).await[1..], [900.0, 267_000.0]);
}

#[tokio::test]
async fn answers_arrive_once_through_lost_answers_and_a_resend_also_in_an_index_of_the_first_release() {
    let Some(target) = Target::new() else { return };
    let released =
        json!({"mappings": {"properties": {"timestamp": {"type": "date"}, "queries": {"type": "long"}}}});
    target.ask(Method::PUT, "@-traffic-2026.01.01", released).await;
    let faults = [Fault::FailItems(429), Fault::LoseAnswer];
    let proxy =
        Proxy::start(&target.url, move |earlier, _| faults.get(earlier).cloned().unwrap_or(Fault::None))
            .await;
    let fixture = exporting(target.settings(&proxy.url)).await;
    fixture.store("ams", "ns1", window(MIDNIGHT).row("192.0.2.1", "a4", 7, &[])).await;
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT + 60, NAME)).await;
    let running = fixture.run();
    assert!(drained(&fixture).await.counts.repeated_documents > 0);
    assert_has_the_minute(&target).await;
    let without = target
        .search("traffic", json!({"query": {"bool": {"must_not": {"exists": {"field": "responses"}}}}}))
        .await;
    assert_eq!(
        (&without["hits"]["total"]["value"], &without["hits"]["hits"][0]["_source"]["queries"]),
        (&json!(1), &json!(7))
    );

    export::resend(&fixture.collector.store, 0, i64::MAX).await.unwrap();
    let counts = drained(&fixture).await.counts;
    assert_eq!((counts.conflicting_parts, counts.rejected_documents), (0, 0));
    assert_has_the_minute(&target).await;
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn samples_hide_addresses_and_leave_after_seven_days_although_all_else_is_kept() {
    let Some(target) = Target::new() else { return };
    let fixture = Fixture::with(|settings| {
        settings.elasticsearch = ClusterSettings { retention_days: 0, ..target.settings(&target.url) };
        (settings.privacy.ipv4_prefix_length, settings.privacy.pseudonyms) = (Some(24), true);
    });
    let (fixture, day) = (fixture.await, time::floor(time::now(), DAY_S) - 3 * DAY_S);
    fixture.store_answered("ams", "ns1", minute(day, NAME)).await;
    let running = fixture.run();
    drained(&fixture).await;
    let found = target.search("samples", json!({"query": {"term": {"rcode": "NXDOMAIN"}}})).await;
    let sample = &found["hits"]["hits"][0]["_source"];
    let fields = ["name", "domain", "zone", "qtype", "as_number", "ip_address", "response_time_ms"];
    assert_eq!(
        json!(fields.map(|field| &sample[field])),
        json!([NAME, "victim.example.", "example.", "AAAA", 64_501, null, 0.08])
    );
    assert!(sample["prefix"].is_string() && !found.to_string().contains("198.51.100."));

    let store = &fixture.collector.store;
    assert_eq!(export::delete_expired(store, day + 8 * DAY_S - 1).await.unwrap(), [""; 0]);
    let deleted = export::delete_expired(store, day + 8 * DAY_S).await.unwrap();
    assert!(matches!(&deleted[..], [only] if only.contains("-samples-")), "{deleted:?}");
    running.stop().await;
    target.clear().await;
}

#[tokio::test]
async fn a_login_without_rights_on_zones_and_samples_still_exports_traffic_and_is_told_so() {
    let Some(target) = Target::new() else { return };
    let proxy = Proxy::start(&target.url, |_, _| Fault::Forbid(&["-zones-", "-samples-"])).await;
    let fixture = exporting(target.settings(&proxy.url)).await;
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT, NAME)).await;
    let running = fixture.run();
    let problem = waiting(&fixture, ProblemKind::IndexBlocked).await.message;
    assert!(problem.contains("-zones-* and ") && problem.contains("resend --from 2026-01-01"), "{problem}");
    assert_eq!((target.totals().await.1, status(&fixture).await.backlog.parts), (900, 0));

    proxy.heal();
    export::resend(&fixture.collector.store, MIDNIGHT, i64::MAX).await.unwrap();
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT + 60, NAME)).await;
    drained(&fixture).await;
    assert_eq!((target.totals().await.1, sums(&target, "zones", &["queries"]).await[1]), (1_800, 1_800.0));
    running.stop().await;
    target.clear().await;
}
