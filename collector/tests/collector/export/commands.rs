//! The `elasticsearch` and `dashboards` commands.

use std::path::Path;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, Uri};
use axum::routing::{get, post};
use serde_json::{Value, json};

use super::proxy::serve;
use super::target::{Target, crowd, drained};
use crate::harness::{MIDNIGHT, eventually};

/// Standard output, or standard error if the command failed.
async fn run(data: &Path, arguments: &str) -> Result<String, String> {
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
    let output = command.args(arguments.split(' ')).arg("--data").arg(data).output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[tokio::test]
async fn commands_and_metrics_follow_a_running_collector() {
    let Some(target) = Target::new() else { return };
    let fixture = target.collector().await;
    let data = &fixture.collector.settings.general.data;
    assert!(run(data, "elasticsearch test").await.unwrap().contains("prefix is free"));
    fixture.store("ams", "ns1", crowd(MIDNIGHT, 5)).await;
    assert!(run(data, "elasticsearch status").await.unwrap().contains("1 parts"));
    let running = fixture.run();
    drained(&fixture).await;

    assert!(run(data, "elasticsearch resend --to 2026-01-01").await.unwrap_err().contains("no window"));
    assert!(run(data, "elasticsearch resend --from 2026-01-01").await.unwrap().contains("queued: 1"));
    drained(&fixture).await;
    let status: Value =
        serde_json::from_str(&run(data, "elasticsearch status --json").await.unwrap()).unwrap();
    assert_eq!(status["counts"]["repeated_documents"], 6);
    assert!(run(data, "elasticsearch take-over").await.unwrap().contains("This collector owns"));
    assert!(run(data, "elasticsearch delete-expired").await.unwrap().contains("No index"));
    assert_eq!(run(data, "elasticsearch rejected").await.unwrap(), "");
    eventually("the metrics show the repeats", async || {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &fixture.collector.metrics).unwrap();
        text.contains("catchment_collector_export_repeated_documents_total 6\n").then_some(())
    })
    .await;
    running.stop().await;
    target.clear().await;
}

/// Runs `dashboards install` against a stand-in, and gives the request's headers and body too.
async fn install(version: &'static str, answer: Value) -> (Result<String, String>, HeaderMap, String) {
    let seen = Arc::new(Mutex::new((HeaderMap::new(), String::new())));
    let kept = seen.clone();
    let import = async move |uri: Uri, headers: HeaderMap, body: String| {
        assert_eq!(uri.query(), Some("overwrite=true"));
        *kept.lock().unwrap() = (headers, body);
        answer.to_string()
    };
    let router = Router::new()
        .route("/s/noc/api/status", get(async move || json!({"version": {"number": version}}).to_string()))
        .route("/s/noc/api/saved_objects/_import", post(import));
    let (url, _server) = serve(router).await;
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("collector.toml");
    std::fs::write(&config, "[elasticsearch]\nindex_prefix = 'root'\napi_key = 'id:key'").unwrap();
    let result =
        run(folder.path(), &format!("dashboards install {url}/s/noc --config {}", config.display())).await;
    let (headers, body) = seen.lock().unwrap().clone();
    (result, headers, body)
}

#[tokio::test]
async fn each_product_gets_its_own_objects_for_the_prefix_in_use() {
    for (version, field) in [("9.1.0", "\"typeMigrationVersion\""), ("3.5.0", "\"migrationVersion\"")] {
        let (result, headers, body) = install(version, json!({"success": true})).await;
        assert!(result.unwrap().contains("/s/noc/app/dashboards#/view/catchment-root-traffic"));
        assert_eq!(
            ["kbn-xsrf", "osd-xsrf", "authorization"].map(|name| &headers[name]),
            ["true", "true", "ApiKey aWQ6a2V5"]
        );
        assert!(
            body.contains(field)
                && body.contains("\"catchment-root-traffic\"")
                && body.contains("root-events-*")
        );
        assert!(!body.contains("dns-") && !body.contains("(dns)"));
    }
}

#[tokio::test]
async fn an_import_that_fails_inside_http_200_is_an_error() {
    let refusal = json!({"success": false, "errors": [{"error": {"type": "unsupported_type"}}]});
    assert!(install("9.1.0", refusal).await.0.unwrap_err().contains("unsupported_type"));
    assert!(install("", Value::Null).await.0.unwrap_err().contains("neither Kibana"));
}
