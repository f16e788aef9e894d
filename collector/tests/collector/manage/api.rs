use reqwest::Method;
use serde_json::{Value, json};

use super::{call, documented_fleet, idle_collector};

#[tokio::test]
async fn a_location_is_added_read_back_without_secrets_and_retired() {
    let (fixture, running) = idle_collector().await;
    let path = "/locations/S%C3%A3o%2FPaulo";
    let put = async |path: &str, body| call(&running, Method::PUT, path, body).await;
    assert_eq!(
        put(path, json!({"kind": "stack", "ipv4": "192.0.2.1", "token": "hunter2"})).await.1["changed"],
        true
    );
    assert_eq!(
        put(&format!("{path}/probes/p"), json!({"ipv6": "2001:DB8::1", "token": "hunter2"})).await.0,
        200
    );

    let (_, location) = call(&running, Method::GET, path, Value::Null).await;
    assert!(!location.to_string().contains("hunter2"));
    assert_eq!((&location["name"], &location["probes_with_token"]), (&json!("São/Paulo"), &json!(["p"])));
    assert_eq!(put(path, location["settings"].clone()).await.1["changed"], false);
    let (status, failure) = put(path, json!({"ipv4": "192.0.2"})).await;
    assert_eq!((status, &failure["field"]), (400, &json!("ipv4")));

    assert_eq!(call(&running, Method::DELETE, path, Value::Null).await.0, 200);
    assert_eq!(call(&running, Method::DELETE, path, Value::Null).await.0, 404);
    let log = fixture.collector.store.changes(None, 9).await.unwrap();
    assert_eq!(
        Vec::from_iter(log.iter().map(|one| &one.action)),
        ["location_retired", "probe_saved", "location_saved"]
    );
    running.stop().await;
}

#[tokio::test]
async fn a_dry_run_answers_what_the_real_one_does_and_saves_nothing() {
    let (fixture, running) = idle_collector().await;
    let send = async |path| {
        let response = running.request(Method::PUT, path).body(documented_fleet()).send().await.unwrap();
        response.json::<Value>().await.unwrap()
    };
    let dry = send("/api/v1/fleet/file?dry_run=true").await;
    assert!(send("/api/v1/fleet/file?dryrun=true").await["error"].is_string());
    assert!(fixture.collector.store.fleet().await.unwrap().locations.is_empty());
    assert_eq!((&dry["changed"], &send("/api/v1/fleet/file").await), (&json!(true), &dry));

    let (_, fleet) = call(&running, Method::GET, "/fleet", Value::Null).await;
    assert_eq!(call(&running, Method::PUT, "/fleet", fleet).await.1["changed"], false);
    running.stop().await;
}

#[tokio::test]
async fn a_schedule_changes_only_where_it_is_told_to() {
    let (_fixture, running) = idle_collector().await;
    let patch = async |body| call(&running, Method::PATCH, "/collection/schedule", body).await;
    let expected = json!({"running": false, "frequency_s": 30, "timeout_s": 10, "retries": 2});
    assert_eq!(patch(json!({"frequency_s": 30})).await.1, expected);
    assert_eq!(patch(json!({"timeout_s": 0})).await.1["field"], "timeout_s");
    assert_eq!(call(&running, Method::GET, "/collection", Value::Null).await.1["schedule"], expected);
    running.stop().await;
}

#[tokio::test]
async fn a_clusters_key_is_never_shown_and_is_kept_only_for_its_url() {
    let (fixture, running) = idle_collector().await;
    let put = async |body| call(&running, Method::PUT, "/collection/elasticsearch", body).await;
    // The collector's own port stands in for a cluster that refuses.
    let (here, elsewhere) = (running.url.to_string(), format!("{}elsewhere/", running.url));
    let (_, saved) = put(json!({"urls": [here], "api_key": "id:hunter2"})).await;
    assert!(!saved.to_string().contains("hunter2"));
    assert_eq!(put(saved["settings"].clone()).await.1["has_credentials"], true);
    assert_eq!(put(json!({"urls": [elsewhere]})).await.1["field"], "elasticsearch.api_key");
    assert_eq!(put(json!({"urls": [elsewhere], "api_key": ""})).await.1["has_credentials"], false);

    let (_, test) = call(&running, Method::GET, "/collection/test", Value::Null).await;
    assert!(test["passed"] == false && test["cluster"]["problem"].is_object(), "{test}");
    let log = fixture.collector.store.changes(None, 9).await.unwrap();
    assert!(log.len() == 2 && !format!("{log:?}").contains("hunter2"), "{log:?}");
    running.stop().await;
}
