//! An administrator may send what the commands take, and nobody else may.

use catchment_collector::access::Role;
use reqwest::Method;
use serde_json::json;

use super::{hidden, idle_collector};
use crate::web::browser::{Browser, Reply, add_user};

/// As a browser sends a form with files. A part without a file's name is a plain field.
async fn upload(browser: &mut Browser, path: &str, parts: &[(&str, Option<&str>, &str)]) -> Reply {
    let parts = parts.iter().map(|(field, file, content)| {
        let file = file.map(|name| format!("; filename=\"{name}\"")).unwrap_or_default();
        format!("--edge\r\nContent-Disposition: form-data; name=\"{field}\"{file}\r\n\r\n{content}\r\n")
    });
    let body = String::from_iter(parts) + "--edge--\r\n";
    let kind = "multipart/form-data; boundary=edge";
    browser.send(Method::POST, path, |request| request.header("content-type", kind).body(body)).await
}

#[tokio::test]
async fn a_fleet_file_may_be_as_large_as_for_the_command() {
    let (fixture, running) = idle_collector().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let mut browser = Browser::signed_in(&running.url, "operator").await;
    let file = |bytes: usize| "anycast.a.ipv4 = '192.0.2.53'\n".to_owned() + &"#\n".repeat(bytes / 2 - 15);
    let dry = browser.submit("/fleet/file", &[("file", &file(4 << 20))]).await;
    assert!(dry.status == 200 && dry.body.contains("What would change"), "{}", dry.status);
    let fields = [("file", &*file(186_000)), ("apply", "on"), ("seen", hidden(&dry.body, "seen"))];
    assert!(browser.submit("/fleet/file", &fields).await.body.contains("Applied"));
    let over = browser.submit("/fleet/file", &[("file", &file(4 << 20 | 2))]).await;
    assert!(over.status == 400 && over.body.contains("4 MiB") && over.body.contains("<textarea"));

    let put = async |bytes| running.request(Method::PUT, "/api/v1/fleet/file").body(file(bytes)).send().await;
    assert_eq!(put(4 << 20).await.unwrap().status(), 200);
    assert_eq!(put(4 << 20 | 2).await.unwrap().status(), 413);
    running.stop().await;
}

#[tokio::test]
async fn other_routes_and_other_people_keep_the_usual_limit() {
    let (fixture, running) = idle_collector().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    add_user(&fixture, "watcher", Role::ReadOnly).await;
    let large = "x".repeat(300_000);
    let large = [("file", large.as_str())];
    let mut operator = Browser::signed_in(&running.url, "operator").await;
    let page = operator.submit("/alerts/rules", &large).await;
    assert!(page.status == 413 && page.body.contains("<main") && page.body.contains("limits.request_bytes"));
    assert_eq!(Browser::new(&running.url).post("/sign-in", &large).await.status, 413);
    assert_eq!(Browser::new(&running.url).post("/api/v1/exchanges", &large).await.status, 401);
    assert_eq!(
        Browser::signed_in(&running.url, "watcher").await.submit("/fleet/file", &large).await.status,
        403
    );
    let without_csrf = [("action", None, "upload"), ("file", Some("a.csv"), "1,7,One")];
    assert_eq!(upload(&mut operator, "/analysis/exchanges", &without_csrf).await.status, 403);
    running.stop().await;
}

#[tokio::test]
async fn a_whole_member_list_loads_from_several_files_or_not_at_all() {
    let (fixture, running) = idle_collector().await;
    let mut browser = Browser::administrator(&running.url);
    let half = |ix_id: u32| {
        let port = |asn| json!({"ix_id": ix_id, "asn": asn, "notes": "x".repeat(150)});
        json!({"data": Vec::from_iter((1..=30_000).map(port))}).to_string()
    };
    let (first, second) = (half(1), half(2));
    let members = async || {
        Vec::from_iter(fixture.collector.store.exchanges().await.unwrap().iter().map(|one| one.members.len()))
    };
    let both =
        [("action", None, "upload"), ("file", Some("1.json"), &*first), ("file", Some("2.json"), &second)];
    assert_eq!(upload(&mut browser, "/analysis/exchanges", &both).await.status, 303);
    assert_eq!(members().await, [30_000, 30_000]);

    let mut files = [("file", Some("good.csv"), "3,7,Three"), ("file", Some("bad.csv"), "<html>")];
    let refused = upload(&mut browser, "/api/v1/exchanges", &files).await;
    assert!(refused.status == 400 && refused.body.contains("bad.csv"), "{}", refused.body);
    assert_eq!(members().await, [30_000, 30_000]);
    files[1].2 = "4,7,Four";
    assert_eq!(upload(&mut browser, "/api/v1/exchanges", &files).await.json()["memberships"], 2);
    assert_eq!(
        browser.send(Method::POST, "/api/v1/exchanges", |request| request.body(first)).await.status,
        200
    );
    assert_eq!(members().await, [30_000]);
    running.stop().await;
}
