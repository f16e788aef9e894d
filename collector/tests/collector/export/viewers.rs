//! Where the dashboards go in Kibana and OpenSearch Dashboards, and the link that leads there.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::HeaderMap;
use axum::routing::{get, post};
use catchment_collector::export::{ClusterSettings, dashboards};
use serde_json::{Value, json};

use super::proxy::serve;

/// The printed link without its server, and the tenant that the import named.
async fn install(
    product: &'static str,
    version: &'static str,
    tenant: Option<&str>,
    results: Value,
) -> anyhow::Result<(String, String)> {
    let named = Arc::new(Mutex::new(String::new()));
    let kept = named.clone();
    let status =
        move || async move { ([(product, "host")], json!({"version": {"number": version}}).to_string()) };
    let import = move |headers: HeaderMap, _: String| async move {
        *kept.lock().unwrap() = headers["securitytenant"].to_str().unwrap().into();
        json!({"success": true, "successResults": results}).to_string()
    };
    let (url, _server) = serve(
        Router::new().route("/api/status", get(status)).route("/api/saved_objects/_import", post(import)),
    )
    .await;
    let link = dashboards::install(&url, tenant, &ClusterSettings::default()).await?;
    Ok((link.replace(&url, ""), named.lock().unwrap().clone()))
}

#[tokio::test]
async fn opensearch_dashboards_gets_the_global_tenant_unless_another_is_named() {
    for (given, named, in_link) in [(None, "global", "global"), (Some("noc & co"), "noc & co", "noc+%26+co")]
    {
        let link = format!("/app/dashboards?security_tenant={in_link}#/view/catchment-dns-traffic");
        assert_eq!(install("osd-name", "3.5.0", given, json!([])).await.unwrap(), (link, named.into()));
    }
}

#[tokio::test]
async fn in_a_second_space_the_link_has_the_id_that_kibana_gave() {
    let results = json!([
        {"type": "index-pattern", "id": "catchment-dns-traffic", "destinationId": "a-pattern"},
        {"type": "dashboard", "id": "catchment-dns-rtt", "destinationId": "another"},
        {"type": "dashboard", "id": "catchment-dns-traffic", "destinationId": "5e1f-07"},
    ]);
    assert_eq!(
        install("kbn-name", "8.14.0", None, results).await.unwrap().0,
        "/app/dashboards#/view/5e1f-07"
    );
}

#[tokio::test]
async fn a_kibana_before_8_14_is_refused() {
    for version in ["7.17.3", "8.0.0", "8.13.4"] {
        let error = install("kbn-name", version, None, json!([])).await.unwrap_err();
        assert!(error.to_string().contains("8.14 or later"), "{version}: {error}");
    }
}
