//! A page or a program that has not seen the latest change cannot overwrite it.

use catchment_collector::access::Role;
use catchment_collector::fleet::Missing;
use reqwest::Method;
use serde_json::{Value, json};

use super::{apply, call, documented_fleet, hidden, idle_collector};
use crate::harness::{Fixture, Running};
use crate::web::browser::{Browser, add_user};

async fn filled() -> (Fixture, Running) {
    let (fixture, running) = idle_collector().await;
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    add_user(&fixture, "ann", Role::ReadOnly).await;
    add_user(&fixture, "ops", Role::Administrator).await;
    call(&running, Method::PUT, "/alerts/receivers/r", json!({"url": running.url})).await;
    (fixture, running)
}

async fn logged(fixture: &Fixture) -> usize {
    fixture.collector.store.changes(None, 1_000).await.unwrap().len()
}

#[tokio::test]
async fn a_stale_form_is_refused_with_what_changed_and_keeps_its_input() {
    let (fixture, running) = filled().await;
    let mut browser = Browser::administrator(&running.url);
    let probe = |last: u8| json!({"ipv4": format!("192.0.2.{last}")});
    // The page, what is typed there, the change that overtakes it, and how that is told.
    let cases = [
        ("/fleet/anycast?name=a", "ipv4=192.0.2.54", "/locations/ams/probes/p1", probe(21), "probe p1"),
        (
            "/fleet/probe?location=ams&name=p1",
            "ipv4=192.0.2.99&name=p1",
            "/locations/ams/probes/p1",
            probe(22),
            "2.22",
        ),
        (
            "/fleet/location/edit?name=gru",
            "ipv4=192.0.2.98&name=gru&untested=on",
            "/locations/gru/",
            probe(0),
            "retired",
        ),
        (
            "/alerts/rules",
            "surge_factor=7.25",
            "/alerts/rules",
            json!({"flood_factor": 9}),
            "flood_factor 3 to 9",
        ),
        (
            "/alerts/receivers?edit=r",
            "name=r",
            "/alerts/receivers/r",
            json!({"kind": "alertmanager"}),
            "Receiver saved",
        ),
        (
            "/access/user?name=ann",
            "name=ann&role=read_only",
            "/users/ann",
            json!({"role": "administrator"}),
            "now admin",
        ),
        ("/collection", "retries=7", "/collection/schedule", json!({"retries": 1}), "retries 1"),
        (
            "/collection/elasticsearch",
            "shards=77",
            "/collection/elasticsearch",
            json!({"shards": 3}),
            "shards: 3",
        ),
        (
            "/analysis/exchanges",
            "peers=AS64511&action=peers",
            "/presence/peers",
            json!({"peers": [1]}),
            "1 ASN",
        ),
    ];
    for (page, typed, route, body, told) in cases {
        let seen = hidden(&browser.get(page).await.body, "seen").to_owned();
        let method = match route {
            "/collection/schedule" => Method::PATCH,
            "/locations/gru/" => Method::DELETE,
            _ => Method::PUT,
        };
        assert_eq!(call(&running, method.clone(), route.trim_end_matches('/'), body).await.0, 200, "{route}");
        let before = logged(&fixture).await;
        let refused =
            browser.send(Method::POST, page, |request| request.body(format!("{typed}&seen={seen}"))).await;
        let input = typed.split(['=', '&']).nth(1).unwrap();
        assert_eq!((refused.status, logged(&fixture).await), (409, before), "{page}: {}", refused.body);
        let shown = refused.body.split("class=\"notice warning stale\"").nth(1).unwrap();
        assert!(
            shown.contains(told) && shown.contains("by start-up token") && shown.contains(input),
            "{shown}"
        );

        let again = format!("{typed}&seen={}", hidden(shown_form(&refused.body), "seen"));
        let status = browser.send(Method::POST, page, |request| request.body(again)).await.status;
        assert_eq!(status, if method == Method::DELETE { 400 } else { 303 }, "{page}");
    }
    running.stop().await;
}

/// The form that holds the refusal.
fn shown_form(html: &str) -> &str {
    html.split("<form").find(|form| form.contains("notice warning stale")).unwrap()
}

#[tokio::test]
async fn a_users_form_never_brings_a_removed_user_back() {
    let (fixture, running) = filled().await;
    let mut browser = Browser::administrator(&running.url);
    let mut page = browser.get("/access/user?name=ann").await;
    assert_eq!(browser.post("/access/user/remove", &[("name", "ann")]).await.status, 303);
    for (status, said) in [(409, "User removed"), (400, "no user ann any more")] {
        let seen = hidden(&page.body, "seen");
        let fields =
            [("name", "ann"), ("role", "read_only"), ("password", "a new long password"), ("seen", seen)];
        page = browser.post("/access/user?name=ann", &fields).await;
        assert!(page.status == status && page.body.contains(said), "{}", page.body);
    }
    let users = fixture.collector.store.users().await.unwrap();
    assert_eq!(Vec::from_iter(users.iter().map(|user| &user.name)), ["ops"]);
    running.stop().await;
}

#[tokio::test]
async fn if_match_refuses_a_change_to_what_has_changed_since_it_was_read() {
    let (fixture, running) = filled().await;
    let mut api = Browser::administrator(&running.url);
    let hook = |kind| json!({"url": running.url, "kind": kind});
    let cases = [
        ("fleet", "anycasts/c", json!({"ipv4": "192.0.2.54"}), json!({"ipv4": "192.0.2.55"})),
        (
            "locations/ams",
            "locations/ams/probes/p",
            json!({"ipv4": "192.0.2.5"}),
            json!({"ipv4": "192.0.2.6"}),
        ),
        ("alerts/rules", "alerts/rules", json!({"min_queries": 5}), json!({"min_queries": 6})),
        ("alerts/receivers", "alerts/receivers/r", hook("alertmanager"), hook("webhook")),
        ("collection/elasticsearch", "collection/elasticsearch", json!({"shards": 2}), json!({"shards": 3})),
        ("users", "users/ann", json!({"password": "one long password"}), json!({"role": "administrator"})),
        ("presence", "presence/peers", json!({"peers": [1]}), json!({"peers": [2]})),
    ];
    for (read, written, first, second) in cases {
        let tag = api.get(&format!("/api/v1/{read}")).await.header("etag").to_owned();
        let mut put = async |tag: &str, body: &Value| {
            api.send(Method::PUT, &format!("/api/v1/{written}"), |put| put.header("if-match", tag).json(body))
                .await
        };
        assert_eq!(put(&format!("\"other\", W/{tag}"), &first).await.status, 200, "{written}");
        let before = logged(&fixture).await;
        let refused = put(&tag, &second).await;
        assert_eq!((refused.status, logged(&fixture).await), (412, before), "{written}");
        assert_eq!(refused.json()["changes"].as_array().unwrap().len(), 1, "{written}");
        assert_eq!(put("*", &second).await.status, 200, "{written}");
    }
    running.stop().await;
}

#[tokio::test]
async fn a_dry_runs_tag_lets_just_one_of_several_programs_apply() {
    let (_fixture, running) = filled().await;
    let put = |query: &str, last: u8| {
        let path = format!("/api/v1/fleet/file?missing=keep{query}");
        running.request(Method::PUT, &path).body(format!("anycast.c.ipv4 = '203.0.113.{last}'"))
    };
    let tag = put("&dry_run=true", 1).send().await.unwrap().headers()["etag"].clone();
    call(&running, Method::PATCH, "/collection/schedule", json!({"retries": 5})).await;
    let racing = (1..=8).map(|last| put("", last).header("if-match", &tag).send());
    let answers = futures_util::future::try_join_all(racing).await.unwrap();
    let count = |status| answers.iter().filter(|answer| answer.status().as_u16() == status).count();
    assert_eq!((count(200), count(412)), (1, 7));
    running.stop().await;
}
