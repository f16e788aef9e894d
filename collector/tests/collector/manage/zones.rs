//! The fleet's zones in its file and its API, and at services that are too old for them.

use axum::routing::get;
use axum::{Json, Router};
use catchment_protocol::simple::{ConfigQuery, ConfigState};
use catchment_protocol::zone::Zones;
use reqwest::Method;
use serde_json::{Value, json};

use super::commands::run;
use super::{call, idle_collector};

#[test]
fn a_file_without_zones_keeps_them_and_an_empty_list_removes_them() {
    let folder = tempfile::tempdir().unwrap();
    let apply = |file: &str| run(folder.path(), &["apply", "--missing", "retire", "-"], file);
    let added = "zones\n- zones: (left to each probe)\n+ zones: example., xn--bcher-kva.test.\nchanged\n";
    assert_eq!(apply("[locations]").0, 0);
    assert_eq!(apply("zones = ['Example', 'example.', 'Bücher.test']"), (0, added.into()));
    let export = run(folder.path(), &["export"], "").1;
    assert!(export.contains("\nzones = [\"example.\", \"xn--bcher-kva.test.\"]\n"), "{export}");
    for file in [&export, "[locations]"] {
        assert_eq!(apply(file), (0, "no changes\n".into()));
    }
    let (code, refusal) = apply("zones = ['a..b']\nanycast.a.ipv4 = '192.0.2.53'");
    assert!(code == 1 && refusal.contains("\"a..b\" is not the name of a zone"), "{refusal}");
    assert_eq!(apply("zones = []").1, "zones\n- zones: example., xn--bcher-kva.test.\nchanged\n");
}

#[tokio::test]
async fn the_api_takes_ten_thousand_long_zones_and_no_more() {
    let (_fixture, running) = idle_collector().await;
    let names = |count| Vec::from_iter((0..count).map(|n| format!("{n:060}.example.")));
    let put = async |path, count| call(&running, Method::PUT, path, json!({"zones": names(count)})).await;
    let stored = async |path| call(&running, Method::GET, path, json!({})).await.1["zones"].take();
    assert_eq!(stored("/fleet/zones").await, Value::Null);
    assert_eq!(put("/fleet/zones", 10_000).await.1["changed"], true);
    let (status, refusal) = put("/fleet/zones", 10_001).await;
    assert!(status == 400 && refusal.to_string().contains("at most 10000"), "{refusal}");
    assert_eq!(put("/fleet?dry_run=true", 2).await.1["changed"], true);
    assert_eq!(stored("/fleet").await, json!(names(10_000)));
    assert_eq!(put("/fleet", 2).await.0, 200);
    assert_eq!(stored("/fleet/zones").await, json!(names(2)));
    assert_eq!(call(&running, Method::DELETE, "/fleet/zones", json!({})).await.1["changed"], true);
    assert_eq!(stored("/fleet/zones").await, Value::Null);
    running.stop().await;
}

/// A service that gives this answer about its settings, and takes no change.
async fn answering(answer: Value) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().route("/config", get(Json(answer)))).into_future());
    url
}

#[tokio::test(flavor = "multi_thread")]
async fn compare_and_push_name_the_service_that_is_too_old_once_zones_are_wanted() {
    let old = json!({"anycast": {}});
    let new = ConfigState::new(Default::default(), Zones::parse(["example"]).unwrap(), ConfigQuery::DIGEST);
    let mixed = json!({"new": new, "old": ConfigState::default().forwarded(ConfigQuery::DIGEST, 2)});
    let locations = [
        format!("locations.alone.url = '{}'", answering(old.clone()).await),
        format!("locations.mixed = {{ kind = 'stack', url = '{}' }}", answering(mixed).await),
        format!(
            "locations.old = {{ kind = 'stack', url = '{}' }}",
            answering(json!({"a": old, "b": old})).await
        ),
    ];
    let (folder, locations) = (tempfile::tempdir().unwrap(), locations.join("\n"));
    run(folder.path(), &["apply", "-"], &locations);
    assert_eq!(run(folder.path(), &["compare"], ""), (0, "locations that differ: 0 of 3\n".into()));

    run(folder.path(), &["apply", "-"], &format!("zones = ['example']\n{locations}"));
    let problems = "location alone\n! the probe is too old to count zones; upgrade it\n\
                    location mixed, probe old\n! the probe is too old to count zones; upgrade it\n\
                    location old\n! the middleware is too old to pass zones on; upgrade it\n";
    for command in ["compare", "push"] {
        let (code, output) = run(folder.path(), &[command], "");
        assert!(code == 1 && output.starts_with(problems) && output.matches('!').count() == 3, "{output}");
    }
}
