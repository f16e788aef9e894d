//! What the pages show of answers and zones.

use serde_json::json;

use crate::harness::{Fixture, MIDNIGHT, answered, exchange, window};
use crate::incident::{incident, minute};
use crate::web::browser::{Browser, RANGE, with_traffic};
use crate::web::pages::{series, table};

#[tokio::test]
async fn the_overview_has_exact_answers_and_a_networks_page_has_estimates_beside_them() {
    let fixture = incident().await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    let page = browser.get(&format!("/?{RANGE}")).await;
    let first = |title, name: &str| series(&page, title)[name][0].clone();
    assert_eq!(first("Share answered", "answered"), 0.9333);
    assert_eq!(first("Bits a second sent", "sent"), 267_000.0 * 8.0 / 60.0);
    assert_eq!(first("Codes a second", "NXDOMAIN"), 2.0);
    assert_eq!(first("Response time", "mean"), 107.2171);
    assert_eq!(series(&page, "Bits a second sent")["sent"][1], json!(null));
    assert_eq!(
        table(&mut browser, "/?", "times").await,
        ["Under 1 ms,780,0.928571", "1 s or more,60,0.071429"]
    );
    assert!(table(&mut browser, "/?", "sent").await[0].starts_with("203.0.113.0/24,180000,0.674157,120,0,"));
    assert_eq!(table(&mut browser, "/?anycast=b", "qtypes").await, ["A,60,1.000000"]);

    let network = "/asn?asn=64500";
    let codes = ["NOERROR and others,600,0.909091", "SERVFAIL,60,0.090909"];
    assert_eq!(table(&mut browser, network, "rcodes").await, codes);
    for page in [network, "/client?client=192.0.2.1", "/?location=ams&server=ns1"] {
        let domains = browser.get(&format!("{page}&{RANGE}&csv=domains")).await.body;
        assert!(
            domains.contains("Domain,\"Queries, about\",± Error,Share\r\nshop.example.,600,"),
            "{domains}"
        );
    }
}

#[tokio::test]
async fn a_narrowed_page_is_exact_where_sums_exist_and_says_where_it_is_not() {
    let fixture = incident().await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    let exact = ["AS64501 Example America,120,1.000000"];
    assert_eq!(table(&mut browser, "/?rcode=nxdomain", "networks").await, exact);
    assert_eq!(table(&mut browser, "/?rcode=2", "zones").await, ["test.,60,1.000000"]);
    assert_eq!(table(&mut browser, "/zone?zone=Test", "rcodes").await, ["SERVFAIL,60,1.000000"]);
    assert!(table(&mut browser, "/?rcode=none", "clients").await[0].starts_with("203.0.113.9,60,"));
    for (path, heading, figure) in [
        ("/zone?zone=example.", "example.", ">840<"),
        ("/?qtype=AAAA", "AAAA", ">120<"),
        ("/?qtype=255", "ANY", ">≈ 60 unanswered<"),
        ("/?rcode=3", "NXDOMAIN", ">120<"),
        ("/asn?asn=64501&rcode=NXDOMAIN", "AS64501", ">120<"),
        ("/domain?domain=victim.example.", "victim.example.", ">≈ 120<"),
    ] {
        let page = browser.get(&format!("{path}&{RANGE}")).await.body;
        assert!(page.contains(&format!("<h1>{heading}")) && page.contains(figure), "{path}: {page}");
    }
    let page = browser.get(&format!("/?domain=victim.example&{RANGE}")).await;
    assert_eq!(series(&page, "Queries a second by location, estimated")["ams"][0], 2.0);
    let nothing = browser.get(&format!("/?domain=absent.example&{RANGE}")).await;
    assert!(nothing.body.contains("Nothing is known to match"));
    let mistake = browser.get(&format!("/?rcode=nonsense&{RANGE}")).await;
    assert!(
        mistake.status == 400 && mistake.body.contains("Response code: ") && mistake.body.contains(">900<")
    );
}

#[tokio::test]
async fn every_kind_of_link_that_narrows_a_page_finds_its_traffic_and_names_stay_text() {
    let fixture = incident().await;
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT + 60, "=<b>a,b\\.\\\"&.example.")).await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    let mut links = std::collections::BTreeSet::new();
    for path in ["/?server=ns1", "/zones?", "/samples?"] {
        let page = browser.get(&format!("{path}&{RANGE}")).await;
        let narrows = |link: &String| {
            ["zone=", "domain=", "name=", "rcode=", "qtype=", "_us="].iter().any(|key| link.contains(key))
        };
        links.extend(
            page.attributes("href")
                .into_iter()
                .filter(|link| narrows(link) && link.contains("from=") && !link.contains("csv=")),
        );
    }
    // The first link of each kind, which for names is the odd one.
    let kind = |link: &String| link.rsplit('&').next().unwrap().split('=').next().unwrap().to_owned();
    let links = std::collections::BTreeMap::from_iter(links.iter().rev().map(|link| (kind(link), link)));
    assert!(links.len() == 6 && links["name"].contains("name=%3D%3Cb%3E"), "{links:?}");
    for link in links.into_values() {
        let page = browser.get(link).await;
        assert!(
            page.status == 200 && page.body.contains("id=\"answering\"") && !page.body.contains("<b>a"),
            "{link}"
        );
    }
}

#[tokio::test]
async fn old_traffic_says_that_it_has_no_answers_and_a_mix_is_marked() {
    let old = with_traffic().await;
    let mut browser = Browser::administrator(&old.serve().url);
    for path in ["/?", "/asn?asn=64500", "/?anycast=a4"] {
        let page = browser.get(&format!("{path}&{RANGE}")).await.body;
        assert!(
            page.contains("has no figures of answers")
                && !page.contains("id=\"answers\"")
                && !page.contains(">0 B<"),
            "{path}"
        );
    }
    assert!(browser.get(&format!("/zones?{RANGE}")).await.body.contains("too old for zones"));

    let mixed = incident().await;
    mixed.store("gru", "ns1", window(MIDNIGHT).row("198.51.100.2", "a4", 9_000, &[])).await;
    let mut browser = Browser::administrator(&mixed.serve().url);
    for (path, share) in [("/?", ">93.3%<"), ("/asn?asn=64501", ">100%<")] {
        let page = browser.get(&format!("{path}&{RANGE}")).await.body;
        assert!(page.contains("of part of the traffic") && page.contains(share), "{path}");
    }
    // The network's exact count is unknown, which must not hide it.
    assert!(
        table(&mut browser, "/?rcode=NXDOMAIN", "networks").await[0]
            .starts_with("AS64501 Example America,120,")
    );
}

#[tokio::test]
async fn the_pages_of_zones_open_with_nothing_stored() {
    let fixture = Fixture::new().await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    for (path, text) in [
        ("/zones", "No zones are set"),
        ("/zones/report", "No zone was counted"),
        ("/zone?zone=a", "Nothing is known"),
    ] {
        assert!(browser.get(path).await.body.contains(text), "{path}");
    }
}

#[tokio::test]
async fn a_victim_whose_addresses_are_each_sent_little_is_first_among_those_sent_the_most() {
    let fixture = Fixture::new().await;
    let victims = (1..=40).map(|host| exchange(&format!("198.51.100.{host}"), "example.", 255, Some(0), 5));
    let exchanges = Vec::from_iter(victims.chain([exchange("192.0.2.1", "example.", 255, Some(0), 100)]));
    fixture.store_answered("ams", "ns1", answered(MIDNIGHT, &exchanges)).await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    for page in ["/?", "/?qtype=ANY"] {
        let rows = table(&mut browser, page, "sent").await;
        assert!(rows.len() == 2 && rows[0].starts_with("198.51.100.0/24,"), "{page}: {rows:?}");
    }
    assert_eq!(table(&mut browser, "/client?client=198.51.100.0/24", "sent").await.len(), 40);
}

#[tokio::test]
async fn a_range_without_traffic_says_nothing_of_whether_zones_are_set() {
    let fixture = incident().await;
    let mut browser = Browser::administrator(&fixture.serve().url);
    let page = browser.get("/zones?from=2025-06-01&to=2025-06-02").await.body;
    assert!(page.contains("Nothing was watched here") && !page.contains("Set the zones"), "{page}");
}
