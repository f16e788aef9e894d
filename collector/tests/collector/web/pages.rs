//! What the Watch pages show.

use std::collections::BTreeSet;

use catchment_collector::store::events::NewEvent;
use serde_json::{Value, json};

use super::browser::{Browser, RANGE, Reply, with_traffic};
use crate::harness::{Fixture, MIDNIGHT, window};

pub fn series(page: &Reply, title: &str) -> Value {
    let mut charts = page.attributes("data-chart").into_iter().map(|text| text.parse::<Value>().unwrap());
    let chart =
        charts.find(|chart| chart["title"] == title).unwrap_or_else(|| panic!("no {title} in {}", page.body));
    let named = |series: &Value| (series["name"].as_str().unwrap().to_owned(), series["values"].clone());
    chart["series"].as_array().unwrap().iter().map(named).collect()
}

/// The rows of a download, less its header.
pub async fn table(browser: &mut Browser, page: &str, id: &str) -> Vec<String> {
    let reply = browser.get(&format!("{page}&{RANGE}&csv={id}")).await;
    assert_eq!(reply.header("content-type"), "text/csv; charset=utf-8", "{}", reply.body);
    reply.body.lines().skip(1).map(String::from).collect()
}

#[tokio::test]
async fn the_overview_draws_gaps_as_gaps_idle_minutes_as_zero_and_short_windows_at_their_rate() {
    let fixture = with_traffic().await;
    let mut browser = Browser::administrator(&fixture.run().url);
    let page = browser.get(&format!("/?{RANGE}")).await;
    let by_location = json!({"ams": [40.0, null, 0.0, 100.0, null], "gru": [25.0, null, null, null, null]});
    assert_eq!(series(&page, "Queries a second by location"), by_location);
    let by_version = json!({"IPv4": [55.0, null, 0.0, 100.0, null], "IPv6": [10.0, null, 0.0, 0.0, null]});
    assert_eq!(series(&page, "By IP version"), by_version);
    assert_eq!(series(&page, "Weighted RTT")["gru"], json!([100.0, null, null, null, null]));
    for text in
        [">4,200<", "NXDOMAIN", "AAAA", "example.", "Example Europe", "Netherlands", "ams1, ams2, gru1 went"]
    {
        assert!(page.body.contains(text), "{text} is not in {}", page.body);
    }
}

#[tokio::test]
async fn a_drill_down_shows_its_history_and_who_answers_it() {
    let fixture = with_traffic().await;
    let mut browser = Browser::administrator(&fixture.run().url);
    let location = browser.get(&format!("/location?location=ams&{RANGE}")).await;
    assert_eq!(
        series(&location, "Queries a second by server")["ams2"],
        json!([10.0, null, null, null, null])
    );
    let servers = table(&mut browser, "/location?location=ams", "servers").await;
    assert!(servers[0].starts_with("ams1,2100,") && servers[1].starts_with("ams2,600,"), "{servers:?}");

    let subjects = [
        ("/asn?asn=AS64501", "Example America"),
        ("/country?country=br", "Brazil"),
        ("/client?client=198.51.100.1", "198.51.100.1"),
    ];
    for (path, heading) in subjects {
        let page = browser.get(&format!("{path}&{RANGE}")).await;
        assert!(page.body.lines().any(|line| line.contains("<h1>") && line.contains(heading)), "{path}");
        assert_eq!(
            series(&page, "Queries a second by location"),
            json!({"gru": [25.0, null, null, null, null]})
        );
        assert_eq!(
            table(&mut browser, path, "locations").await,
            ["gru,1500,1.000000,25.000,25.000,0.000000,100.000,1.000000,100.000"]
        );
    }
}

#[tokio::test]
async fn explore_shows_a_page_of_rows_and_downloads_them_all() {
    let fixture = Fixture::new().await;
    let clients = (1..=120)
        .fold(window(MIDNIGHT), |window, host| window.row(&format!("192.0.2.{host}"), "a4", host, &[]));
    fixture.store("ams", "ams1", clients).await;
    let mut browser = Browser::administrator(&fixture.run().url);
    let page = browser.get(&format!("/explore?group_by=client&offset=50&{RANGE}")).await;
    assert!(
        page.body.contains("Rows 51 to 100 of 120") && page.body.contains(">192.0.2.70<"),
        "{}",
        page.body
    );
    assert_eq!(table(&mut browser, "/explore?group_by=client&offset=50", "traffic").await.len(), 120);
    let api = page.attributes("href").into_iter().find(|href| href.starts_with("/api/")).unwrap();
    assert_eq!(browser.get(&api).await.json()["total_rows"], 120);
}

#[tokio::test]
async fn empty_pages_say_what_to_do_next() {
    let fixture =
        Fixture::with(|settings| (settings.general.asn_db, settings.general.country_db) = (None, None)).await;
    let mut browser = Browser::administrator(&fixture.run().url);
    assert!(browser.get("/sign-in").await.body.contains("catchment-collector user add"));
    assert!(browser.get("/").await.body.contains("Add a location"));
    fixture.location("ams").await;
    assert!(browser.get("/").await.body.contains("Waiting for the first window"));
    fixture.store("ams", "ams1", window(MIDNIGHT).row("192.0.2.1", "a4", 1, &[])).await;
    assert!(browser.get("/").await.body.contains("Show all stored traffic"));
    let all = browser.get("/?range=all").await.body;
    assert!(all.contains("--asn-db") && all.contains("--country-db"));
}

#[tokio::test]
async fn odd_ranges_and_filters_get_a_page_or_a_named_cause() {
    let fixture = with_traffic().await;
    let mut browser = Browser::administrator(&fixture.run().url);
    let sound = [
        "from=0001-01-01&to=9999-12-31",
        "from=9999-01-01",
        "to=1900-01-01",
        "from=2026-01-01&to=2026-01-01",
        "range=30d",
        "location=nowhere",
    ];
    let wrong = [("range=1y", "range:"), ("asn=many", "asn:"), ("from=2026-02-01&to=2026-01-01", "swap")];
    for path in ["/", "/explore", "/servers"] {
        for parameters in sound {
            assert_eq!(browser.get(&format!("{path}?{parameters}")).await.status, 200, "{path}?{parameters}");
        }
        for (parameters, cause) in wrong {
            let reply = browser.get(&format!("{path}?{parameters}")).await;
            assert!(
                reply.status == 400 && reply.body.contains("<h1>") && reply.body.contains(cause),
                "{path}?{parameters}"
            );
        }
    }
}

/// Follows one link of each shape through every section.
#[tokio::test]
async fn every_link_works_markup_stays_text_and_no_download_holds_a_formula() {
    const MARKUP: &str = "=<img src=x>\"'";
    let fixture = with_traffic().await;
    let mut odd = window(MIDNIGHT).row("203.0.113.1", "a4", 9_000, &[5]);
    odd.0.stats.names = [("=<img>.".into(), 9_000)].into();
    assert_eq!(fixture.store(MARKUP, MARKUP, odd).await.windows, 1);
    let event =
        NewEvent { kind: "pull_failed", location: None, server: Some(MARKUP.into()), message: MARKUP.into() };
    fixture.collector.store.record_event(&event, MIDNIGHT).await.unwrap();
    fixture.collector.store.record_change(MARKUP, "location_added", MARKUP).await.unwrap();
    let mut browser = Browser::administrator(&fixture.run().url);

    let mut waiting = vec![format!("/?{RANGE}"), format!("/?{RANGE}&anycast=a")];
    let (mut shapes, mut escaped, mut defused) = (BTreeSet::new(), 0, 0);
    while let Some(path) = waiting.pop() {
        let reply = browser.get(&path).await;
        assert!(reply.status < 400, "{path} gave {}: {}", reply.status, reply.body);
        let policy = reply.header("content-security-policy");
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{path}");
        if reply.header("content-type").starts_with("text/csv") {
            let mut reader = csv::ReaderBuilder::new().flexible(true).from_reader(reply.body.as_bytes());
            assert!(
                reader.records().all(|record| record.unwrap().iter().all(|cell| !cell.starts_with('='))),
                "{path}"
            );
            defused += usize::from(reply.body.contains("'=<img"));
        } else if reply.header("content-type").starts_with("text/html") {
            for inline in ["=<img", " style=", "<style", "<script>", " onclick=", " onchange="] {
                assert!(!reply.body.contains(inline), "{path} has {inline}");
            }
            escaped += usize::from(reply.body.contains("=&#60;img"));
            let links = ["href", "src", "data-load"].into_iter().flat_map(|name| reply.attributes(name));
            waiting.extend(links.filter(|link| link.starts_with('/') && shapes.insert(shape(link))));
        }
    }
    assert!(escaped >= 8 && defused >= 5, "markup was met in {escaped} pages and {defused} downloads");
}

/// A link's path, which table it downloads, and whether it has a range with traffic.
fn shape(link: &str) -> (String, Option<String>, bool) {
    let download = link.split_once("csv=").map(|(_, id)| id.into());
    (link.split('?').next().unwrap().into(), download, link.contains("from=2026-01-01"))
}
