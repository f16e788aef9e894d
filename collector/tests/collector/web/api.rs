//! The answers and errors of the API, and its OpenAPI document.

use std::collections::BTreeSet;

use catchment_collector::store::events::NewEvent;
use reqwest::Method;
use serde_json::{Value, json};

use super::browser::{Browser, with_traffic};
use crate::harness::{Fixture, MIDNIGHT};

/// One field of the rows on all pages.
async fn column(api: &mut Browser, first: &str, field: &str) -> Value {
    let (mut next, mut values) = (Some(first.to_owned()), Vec::new());
    while let Some(path) = next {
        let page = api.get(&path).await.json();
        values.extend(
            page["rows"].as_array().unwrap_or_else(|| panic!("{page}")).iter().map(|row| row[field].clone()),
        );
        next = page["next"].as_str().map(String::from);
    }
    values.into()
}

#[tokio::test]
async fn traffic_is_grouped_filtered_paged_and_downloaded() {
    let fixture = with_traffic().await;
    let mut api = Browser::administrator(&fixture.run().url);
    let expected = json!([{
        "asn": 64_501, "as_name": "Example America", "queries": 1_500, "tcp_queries": 0, "rtt_samples": 1,
        "rtt_mean_ms": 100.0, "rtt_weighted_ms": 100.0, "rtt_coverage": 1.0,
        "responses": null, "nxdomain": null, "servfail": null, "refused": null, "truncated": null,
        "response_bytes": null,
    }]);
    assert_eq!(api.get("/api/v1/traffic?from=&to=&group_by=asn&location=gru").await.json()["rows"], expected);
    assert_eq!(
        column(&mut api, "/api/v1/traffic?group_by=server&limit=1", "queries").await,
        json!([2_100, 1_500, 600])
    );

    let csv = api.get("/api/v1/traffic?group_by=country&limit=1&ip_version=6&format=csv").await;
    let header = "country,country_name,queries,tcp_queries,rtt_samples,rtt_mean_ms,rtt_weighted_ms,rtt_coverage,\
         responses,nxdomain,servfail,refused,truncated,response_bytes";
    assert_eq!(
        Vec::from_iter(csv.body.trim_start_matches('\u{feff}').lines()),
        [header, "DE,Germany,600,0,0,,,0.0,,,,,,"]
    );
    let by_header = api
        .send(Method::GET, "/api/v1/traffic?group_by=server&limit=2", |request| {
            request.header("accept", "text/csv")
        })
        .await;
    assert!(by_header.body.lines().count() == 3 && by_header.header("link").contains("offset=2"));
}

#[tokio::test]
async fn tallies_top_clients_status_and_events_are_answered() {
    let fixture = with_traffic().await;
    for message in ["one", "two", "three"] {
        let event = NewEvent { kind: "noted", location: None, server: None, message: message.into() };
        fixture.collector.store.record_event(&event, MIDNIGHT).await.unwrap();
    }
    let mut api = Browser::administrator(&fixture.run().url);
    assert_eq!(column(&mut api, "/api/v1/tallies?family=rcodes&limit=1", "count").await, json!([1_700, 100]));
    let watched = "/api/v1/tallies?family=health&label=observed_ms&group_by=time&server=ams1";
    assert_eq!(column(&mut api, watched, "count").await, json!([60_000, 60_000, 3_000]));
    assert_eq!(
        column(&mut api, "/api/v1/top-clients?location=ams&limit=1", "client").await,
        json!(["192.0.2.1"])
    );
    assert_eq!(
        column(&mut api, "/api/v1/events?kind=noted&limit=2", "message").await,
        json!(["three", "two", "one"])
    );
    assert_eq!(api.get("/api/v1/status").await.json()["stored_to"], "2026-01-01T00:04:00Z");
}

#[tokio::test]
async fn every_error_has_one_form_and_names_its_field() {
    let fixture = Fixture::new().await;
    let mut api = Browser::administrator(&fixture.run().url);
    let cases = [
        (Method::GET, "/api/v1/traffic?group_by=colour", "", 400, Some("group_by")),
        (Method::GET, "/api/v1/traffic?colour=red", "", 400, Some("colour")),
        (Method::GET, "/api/v1/tallies", "", 400, Some("family")),
        (Method::GET, "/api/v1/events?limit=many", "", 400, Some("limit")),
        (Method::POST, "/api/v1/tokens", "{", 400, Some("body")),
        (Method::POST, "/api/v1/tokens", r#"{"name": "a", "role": "king"}"#, 400, Some("role")),
        (Method::PUT, "/api/v1/users/new", r#"{"role": "read_only"}"#, 400, Some("password")),
        (Method::DELETE, "/api/v1/users/%FF", "", 400, None),
        (Method::DELETE, "/api/v1/tokens/none", "", 404, None),
        (Method::GET, "/api/v1/nothing", "", 404, None),
        (Method::DELETE, "/api/v1/traffic", "", 405, None),
    ];
    for (method, path, body, status, field) in cases {
        let reply = api.send(method, path, |request| request.body(body)).await;
        assert_eq!((reply.status, reply.json()["field"].as_str()), (status, field), "{path}");
        assert!(reply.json()["error"].is_string(), "{path}");
        assert_eq!(reply.header("allow").contains("GET"), status == 405, "{path}");
    }
}

#[tokio::test]
async fn the_openapi_document_is_complete_and_refers_to_nothing_that_it_lacks() {
    let fixture = Fixture::new().await;
    let reply = Browser::administrator(&fixture.run().url).get("/api/v1/openapi.json").await;
    let document = reply.json();
    for rest in reply.body.split("\"$ref\":\"#").skip(1) {
        let pointer = rest.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer} is not defined");
    }
    let mut ids = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let in_path =
            BTreeSet::from_iter(path.split('{').skip(1).map(|rest| rest.split('}').next().unwrap()));
        for (method, operation) in item.as_object().unwrap() {
            assert!(ids.insert(operation["operationId"].as_str().unwrap()), "{method} {path} repeats an id");
            assert!(operation["summary"].is_string(), "{method} {path} has no summary");
            let responses = operation["responses"].as_object().unwrap();
            assert!(responses.keys().any(|status| status.starts_with('2')), "{method} {path} never succeeds");
            let declared =
                operation["parameters"].as_array().into_iter().flatten().filter(|own| own["in"] == "path");
            assert_eq!(
                BTreeSet::from_iter(declared.map(|own| own["name"].as_str().unwrap())),
                in_path,
                "{method} {path}"
            );
        }
    }
    assert!(ids.contains("get_traffic"));
}
