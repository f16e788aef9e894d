use catchment_collector::analysis::exchanges::{self, Import};
use reqwest::Method;
use serde_json::{Value, json};

use super::world::world;
use crate::harness::{Fixture, Running};

const PAGES: [&str; 7] = ["", "/routing", "/moves", "/build", "/peering", "/exchanges", "/rssac002"];
const REPORTS: [&str; 9] =
    ["origins", "catchments", "clients", "build", "peering", "routing", "moves", "shifts", "rssac002"];

async fn send(running: &Running, method: Method, path: &str, body: impl ToString) -> (u16, String) {
    let request = running.request(method, path).body(body.to_string());
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

async fn get(running: &Running, path: &str) -> String {
    let (status, body) = send(running, Method::GET, path, "").await;
    assert_eq!(status, 200, "{path}: {body}");
    body
}

#[tokio::test]
async fn every_page_and_report_answers_on_an_empty_collector_and_is_in_the_document() {
    let fixture = Fixture::new().await;
    let running = fixture.run();
    for page in PAGES {
        get(&running, &format!("/analysis{page}")).await;
    }
    let document: Value = serde_json::from_str(&get(&running, "/api/v1/openapi.json").await).unwrap();
    for path in REPORTS.map(|report| format!("/api/v1/analysis/{report}")) {
        assert!(document["paths"][&path]["get"].is_object(), "{path}");
        get(&running, &format!("{path}?format=csv")).await;
    }
    running.stop().await;
}

#[tokio::test]
async fn the_pages_tell_of_a_withdrawal_and_keep_markup_as_text() {
    let fixture = world().await;
    for minute in 0..8 {
        let (home, near, far) = ((3, "NL", 400, 5), (1, "BR", 400, 10), (1, "BR", 400, 210));
        let (ams, sao) = if minute < 6 { (vec![home], vec![near]) } else { (vec![home, far], Vec::new()) };
        fixture.answer(minute, "ams", &ams).await;
        fixture.answer(minute, "<i>sao", &sao).await;
    }
    let mut import = Import::default();
    import.add_file("list", &b"1,1,<i>IX"[..]).unwrap();
    exchanges::load(fixture.db(), import).await.unwrap();
    exchanges::assign(fixture.db(), "<i>sao", &[1]).await.unwrap();
    let running = fixture.run();
    let tells = [
        "<path class=\"rtt-3\"",
        "Its clients in Brazil reach ams",
        "+200 ms",
        "i&#62;IX",
        "upper bounds",
        "Remove &#60;i&#62;IX",
        "dns-udp-queries-received-ipv4: 6400",
    ];
    for (page, telling) in PAGES.into_iter().zip(tells) {
        let html = get(&running, &format!("/analysis{page}?range=all")).await;
        assert!(
            html.contains(telling) && !html.contains("<i>") && !html.contains("style="),
            "{page}: {html}"
        );
    }
    let table = get(&running, "/analysis/moves?range=all&csv=matrix").await;
    assert!(table.ends_with("<i>sao,0,800\r\nams,0,800\r\n"), "{table}");
    running.stop().await;
}

#[tokio::test]
async fn the_page_on_moves_tells_of_a_gap_in_collection() {
    let fixture = world().await;
    for minute in 0..8 {
        fixture.answer(minute, "ams", &[(1, "NL", 400, 5)]).await;
        if minute < 4 {
            fixture.answer(minute, "sao", &[(1, "NL", 400, 200)]).await;
        }
    }
    let running = fixture.run();
    let html = get(&running, "/analysis/moves?range=all").await;
    for telling in ["Nothing moved", ": sao.", "Hatched where", "0.5,null"] {
        assert!(html.contains(telling), "{telling}: {html}");
    }
    running.stop().await;
}

#[tokio::test]
async fn a_wrong_parameter_is_named() {
    let fixture = Fixture::new().await;
    let running = fixture.run();
    for (path, field) in [
        ("origins?by=city", "by"),
        ("origins?regoin=Asia", "regoin"),
        ("build?region=Asai", "region"),
        ("build?top_asns=-1", "top_asns"),
        ("peering?slow_ms=NaN", "slow_ms"),
        ("moves?before_from=yesterday", "before_from"),
        ("moves?from=2026-01-01&before_from=2026-01-02", "before_from"),
        ("rssac002?metric=unique-sources&location=ams", "metric"),
    ] {
        let (status, body) = send(&running, Method::GET, &format!("/api/v1/analysis/{path}"), "").await;
        assert_eq!(
            (status, &serde_json::from_str::<Value>(&body).unwrap()["field"]),
            (400, &json!(field)),
            "{body}"
        );
    }
    running.stop().await;
}

#[tokio::test]
async fn the_api_and_the_forms_change_the_same_settings() {
    let fixture = Fixture::new().await;
    fixture.location("São Paulo").await;
    let (running, (url, _)) = (fixture.run(), super::peeringdb::serve(true, |_| None).await);
    let changes = [
        (Method::POST, "/api/v1/exchanges/download", json!({"url": url}).to_string(), 200),
        (Method::POST, "/api/v1/exchanges", "1,7,One\n2,7,Two\n3,7,Three".into(), 200),
        (Method::PUT, "/api/v1/presence/locations/São Paulo", json!({"exchanges": [1, 2]}).to_string(), 200),
        (Method::PUT, "/api/v1/presence/peers", json!({"peers": [7]}).to_string(), 200),
        (Method::POST, "/analysis/exchanges", "action=add&location=São+Paulo&exchange=three".into(), 303),
        (Method::POST, "/analysis/exchanges", "action=remove&location=São+Paulo&exchange=2".into(), 303),
    ];
    for (method, path, body, expected) in changes {
        let (status, answer) = send(&running, method, path, body).await;
        assert_eq!(status, expected, "{path}: {answer}");
    }
    let (status, page) =
        send(&running, Method::POST, "/analysis/exchanges", "action=peers&peers=AS8+oops").await;
    assert!(
        status == 400 && page.contains(">AS8 oops</textarea>") && page.contains("is not an AS number"),
        "{page}"
    );

    let presence: Value = serde_json::from_str(&get(&running, "/api/v1/presence").await).unwrap();
    let exchanges = presence["locations"][0]["exchanges"].as_array().unwrap();
    assert_eq!(
        json!(Vec::from_iter(exchanges.iter().map(|exchange| [&exchange["name"], &exchange["country"]]))),
        json!([["One", "NL"], ["Three", null]])
    );
    assert_eq!(presence["peers"], json!([7]));
    running.stop().await;
}
