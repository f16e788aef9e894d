//! What is refused, and to whom.

use catchment_collector::access::{self, Role};
use reqwest::Method;
use serde_json::json;

use super::browser::{Browser, PASSWORD, add_user};
use crate::harness::{Fixture, eventually};

/// Each method and path in the OpenAPI document.
async fn operations(base: &url::Url) -> Vec<(Method, String)> {
    let document = Browser::administrator(base).get("/api/v1/openapi.json").await.json();
    let paths = document["paths"].as_object().unwrap().iter();
    let operations = Vec::from_iter(paths.flat_map(|(path, item)| {
        let methods = item.as_object().unwrap().keys();
        methods.map(|method| (method.to_uppercase().parse().unwrap(), path.replace(['{', '}'], "")))
    }));
    assert!(operations.len() >= 13, "{operations:?}");
    operations
}

#[tokio::test]
async fn every_documented_route_refuses_anonymous_callers_and_read_only_changes() {
    let fixture = Fixture::new().await;
    let token =
        access::create_token(&fixture.collector.store, "test", "reader", Role::ReadOnly).await.unwrap();
    let running = fixture.run();
    let (mut anonymous, mut reader) =
        (Browser::new(&running.url), Browser::with_token(&running.url, token.expose()));
    for (method, path) in operations(&running.url).await {
        let reply = anonymous.send(method.clone(), &path, |request| request).await;
        assert_eq!((reply.status, reply.header("www-authenticate")), (401, "Bearer"), "{method} {path}");
        assert!(reply.json()["error"].as_str().unwrap().contains("Bearer"));
        if method != Method::GET {
            assert_eq!(
                reader.send(method.clone(), &path, |request| request.body("{}")).await.status,
                403,
                "{method} {path}"
            );
        }
    }
    for path in ["/api/v1/users", "/api/v1/tokens", "/api/v1/changes", "/access/tokens", "/access/changes"] {
        assert_eq!(reader.get(path).await.status, 403, "{path}");
    }
    assert_eq!(reader.get("/api/v1/traffic").await.status, 200);
}

#[tokio::test]
async fn only_the_health_check_the_assets_and_the_sign_in_page_are_open() {
    let fixture = Fixture::new().await;
    let token =
        access::create_token(&fixture.collector.store, "test", "prometheus", Role::ReadOnly).await.unwrap();
    let running = fixture.run();
    let mut anonymous = Browser::new(&running.url);
    let expected = [
        ("/healthz", 200),
        ("/assets/theme.css", 200),
        ("/sign-in", 200),
        ("/metrics", 401),
        ("/api/v1/openapi.json", 401),
        ("/", 303),
        ("/fleet", 303),
        ("/no-such-page", 303),
    ];
    for (path, status) in expected {
        assert_eq!(anonymous.get(path).await.status, status, "{path}");
    }
    let metrics = Browser::with_token(&running.url, token.expose()).get("/metrics").await;
    assert!(metrics.body.contains("catchment_collector_database_bytes"), "{}", metrics.body);
}

#[tokio::test]
async fn a_change_from_a_browser_needs_its_own_sessions_csrf_token() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let running = fixture.run();
    let mut browser = Browser::signed_in(&running.url, "operator").await;
    let (own, other) =
        (browser.csrf().await, Browser::signed_in(&running.url, "operator").await.csrf().await);
    let fields = |csrf| [("name", "script"), ("role", "read_only"), ("csrf", csrf)];

    assert_eq!(browser.post("/access/tokens", &fields("")[..2]).await.status, 403);
    assert_eq!(browser.post("/access/tokens", &fields(&other)).await.status, 403);
    let cross_site = browser.send(Method::POST, "/access/tokens", |request| {
        request.header("sec-fetch-site", "cross-site").form(&fields(&own))
    });
    assert_eq!(cross_site.await.status, 403);
    let body = json!({"name": "script", "role": "read_only"});
    assert_eq!(browser.send(Method::POST, "/api/v1/tokens", |request| request.json(&body)).await.status, 403);
    assert!(fixture.collector.store.tokens().await.unwrap().is_empty());

    let with_header = browser
        .send(Method::POST, "/api/v1/tokens", |request| request.header("x-csrf-token", &own).json(&body));
    assert_eq!(with_header.await.status, 201);
}

#[tokio::test]
async fn a_read_only_user_changes_only_their_own_password_and_a_new_role_applies_at_once() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "watcher", Role::ReadOnly).await;
    let running = fixture.run();
    let mut browser = Browser::signed_in(&running.url, "watcher").await;
    let promotion = [("name", "watcher"), ("role", "administrator"), ("password", "")];
    assert_eq!(browser.submit("/access/user", &promotion).await.status, 403);
    assert_eq!(browser.get("/access").await.header("location"), "/access/password");
    let new_password = [("current", PASSWORD), ("password", "another long password")];
    assert_eq!(browser.submit("/access/password", &new_password).await.status, 303);

    assert_eq!(Browser::administrator(&running.url).post("/access/user", &promotion).await.status, 303);
    assert_eq!(browser.get("/api/v1/me").await.json(), json!({"name": "watcher", "role": "administrator"}));
}

#[tokio::test]
async fn a_token_is_shown_once_is_stored_hashed_and_stops_when_revoked() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let running = fixture.run();
    let mut browser = Browser::signed_in(&running.url, "operator").await;
    let made = browser.submit("/access/tokens", &[("name", "script"), ("role", "read_only")]).await.body;
    let token = made.split("id=\"new-token\">").nth(1).unwrap().split('<').next().unwrap();
    let mut script = Browser::with_token(&running.url, token);
    assert_eq!(script.get("/api/v1/me").await.json(), json!({"name": "token script", "role": "read_only"}));
    eventually("the use is noted", async || fixture.collector.store.tokens().await.unwrap()[0].last_used)
        .await;
    assert!(!browser.get("/access/tokens").await.body.contains(token));

    let copy = fixture.folder.path().join("copy.db");
    fixture.collector.store.backup(&copy).await.unwrap();
    let stored = String::from_utf8_lossy(&std::fs::read(copy).unwrap()).into_owned();
    assert!(stored.contains("$argon2id$"));
    for secret in [token, PASSWORD, browser.cookies.values().next().unwrap()] {
        assert!(!stored.contains(secret), "{secret} is in the database");
    }

    assert_eq!(browser.submit("/access/tokens/revoke", &[("name", "script")]).await.status, 303);
    assert_eq!(script.get("/api/v1/me").await.status, 401);
    let log = fixture.collector.store.changes(None, 2).await.unwrap();
    let log = Vec::from_iter(log.iter().map(|change| (&*change.actor, &*change.action, &*change.detail)));
    assert_eq!(
        log,
        [("operator", "token_revoked", "script"), ("operator", "token_created", "script, read-only")]
    );
}

#[tokio::test]
async fn the_only_administrator_can_be_neither_removed_nor_demoted() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "first", Role::Administrator).await;
    let running = fixture.run();
    let mut api = Browser::administrator(&running.url);
    let demotion = json!({"role": "read_only"});
    assert_eq!(
        api.send(Method::PUT, "/api/v1/users/FIRST", |request| request.json(&demotion)).await.status,
        409
    );
    assert_eq!(api.send(Method::DELETE, "/api/v1/users/first", |request| request).await.status, 409);

    let mut browser = Browser::signed_in(&running.url, "first").await;
    add_user(&fixture, "second", Role::Administrator).await;
    assert_eq!(api.send(Method::DELETE, "/api/v1/users/first", |request| request).await.status, 204);
    add_user(&fixture, "first", Role::Administrator).await;
    assert_eq!(browser.get("/api/v1/me").await.status, 401, "a namesake must not inherit the session");
}
