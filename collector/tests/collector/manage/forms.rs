use catchment_collector::fleet::Missing;
use reqwest::Method;

use super::{OTHER_PIN, apply, documented_fleet, idle_collector};
use crate::harness::Running;

async fn post(running: &Running, path: &str, fields: &[(&str, &str)]) -> (u16, String) {
    let response = running.request(Method::POST, path).form(fields).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

/// The opening tag of a field.
fn tag<'a>(html: &'a str, name: &str) -> &'a str {
    html.split('<').find(|tag| tag.contains(&format!(" name=\"{name}\""))).unwrap()
}

fn held(html: &str) -> &str {
    tag(html, "held").rsplit('"').nth(1).unwrap()
}

#[tokio::test]
async fn a_refused_form_keeps_what_was_typed_and_holds_the_secret_without_showing_it() {
    let (fixture, running) = idle_collector().await;
    let path = "/fleet/location/edit";
    let (status, html) =
        post(&running, path, &[("name", "ams"), ("ipv4", "192.0.2"), ("token", "hunter2")]).await;
    assert_eq!(status, 400);
    assert!(tag(&html, "ipv4").contains("value=\"192.0.2\"") && tag(&html, "ipv4").contains("aria-invalid"));
    assert!(tag(&html, "name").contains("value=\"ams\"") && !tag(&html, "name").contains("aria-invalid"));
    assert!(!html.contains("hunter2"));

    let mended =
        [("name", "ams"), ("ipv4", " 192.0.2.1 "), ("token", ""), ("held", held(&html)), ("untested", "on")];
    assert_eq!(post(&running, path, &mended).await.0, 303);
    assert_eq!(
        fixture.collector.store.location(1).await.unwrap().unwrap().secrets.token,
        Some("hunter2".into())
    );
    running.stop().await;
}

#[tokio::test]
async fn a_secret_in_a_url_or_a_file_is_not_sent_back() {
    let (_fixture, running) = idle_collector().await;
    let url = "https://ann:hunter2@x.example";
    let cases = [
        ("/fleet/location/edit", "url", url),
        ("/collection/elasticsearch", "urls", url),
        ("/fleet/file", "file", "locations.x.token = 'hunter2'"),
        ("/fleet/file", "file", &format!("locations.x.url = '{url}'")),
    ];
    for (path, field, value) in cases {
        let (status, html) = post(&running, path, &[("name", "x"), (field, value)]).await;
        assert!(status == 400 && !html.contains("hunter2"), "{path}: {html}");
    }
    running.stop().await;
}

#[tokio::test]
async fn a_stack_that_moves_to_a_new_machine_asks_for_its_probes_tokens_too() {
    let (fixture, running) = idle_collector().await;
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    let path = "/fleet/location/edit?name=ams";
    let mut fields = vec![
        ("name", "ams"),
        ("kind", "stack"),
        ("ipv4", "192.0.2.20"),
        ("fingerprint", OTHER_PIN),
        ("untested", "on"),
    ];
    for secret in ["token", "probes.probe01.token"] {
        assert!(tag(&post(&running, path, &fields).await.1, secret).contains("aria-invalid"));
        fields.push((secret, "given-again"));
    }
    assert_eq!(post(&running, path, &fields).await.0, 303);
    let fleet = fixture.collector.store.fleet().await.unwrap();
    assert_eq!(fleet.locations["ams"].probes["probe01"].token, Some("given-again".into()));
    running.stop().await;
}
