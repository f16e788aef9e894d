//! Forms and links that put their input in the address.

use catchment_collector::store::events::NewEvent;

use super::{assert_says, minutes, visit, words};
use crate::harness::MIDNIGHT;
use crate::web::browser::{RANGE, Reply, with_traffic};

/// The tags of the controls with this name, hidden ones too.
fn controls(page: &Reply, name: &str) -> Vec<String> {
    let tags = page.body.split('<').filter(|tag| tag.starts_with("input") || tag.starts_with("select"));
    tags.filter(|tag| tag.contains(&format!("name=\"{name}\""))).map(String::from).collect()
}

#[tokio::test]
async fn bad_input_keeps_the_page_the_range_and_what_was_typed_and_marks_its_field() {
    let fixture = with_traffic().await;
    let mut browser = visit(&fixture);
    let cases = [
        ("/", "asn", "many", "ASN: ", "Response codes"),
        ("/explore", "client", "192.0.2.999", "Client: ", "Group by"),
        ("/analysis", "country", "Holland", "Country: ", "Catchments"),
        ("/analysis/routing", "far_ms", "far", "Far from (ms): ", "among 3 networks"),
        ("/analysis/moves", "before_from", "yesterday", "Before, from: ", "Periods to compare"),
        ("/analysis/moves", "before_from", "2026-01-02T00:00", "Before, from: ", "Periods to compare"),
        ("/analysis/rssac002", "service_name", "a/b", "Service name: ", "traffic-volume"),
        ("/analysis/rssac002", "location", "asm", "Location: there is no", "traffic-volume"),
    ];
    for (path, name, typed, label, content) in cases {
        let page = browser.get(&format!("{path}?{RANGE}&{name}={typed}")).await;
        assert_eq!(page.status, 400, "{path} {name}");
        [label, content, "2026-01-01 00:00 to 00:05 UTC"]
            .into_iter()
            .for_each(|text| assert_says(&page, text));
        let is_marked =
            |tag: &String| tag.contains("aria-invalid") && tag.contains(&format!("value=\"{typed}\""));
        assert!(controls(&page, name).iter().any(is_marked), "{path}: {:?}", controls(&page, name));
    }

    let two = browser.get("/?from=2026-01-01T00:03&to=2026-01-01T00:01&asn=x").await;
    ["To (UTC): is before", "ASN: "].into_iter().for_each(|text| assert_says(&two, text));
    assert!(controls(&two, "to").iter().any(|tag| tag.contains("2026-01-01T00:01")));
    let download = browser.get(&format!("/?{RANGE}&asn=many&csv=locations")).await;
    assert!(download.status == 400 && download.header("content-type").starts_with("text/html"));
}

#[tokio::test]
async fn events_have_a_range_and_every_tab_keeps_it() {
    let fixture = with_traffic().await;
    for (message, minute) in [("too early", 0), ("in range", 30), ("too late", 90)] {
        let event = NewEvent { kind: "noted", location: None, server: None, message: message.into() };
        fixture.collector.store.record_event(&event, MIDNIGHT + minute * 60).await.unwrap();
    }
    let mut browser = visit(&fixture);
    let mut shown = async |parameters: &str| {
        let text = words(&browser.get(&format!("/events?{parameters}")).await);
        assert!(text.contains("15m 1h 6h"), "{text}");
        ["too early", "in range", "too late"].map(|message| text.contains(message))
    };
    assert_eq!(shown(&minutes(10, 60)).await, [false, true, false]);
    assert_eq!(shown("range=1h").await, [false; 3]);
    assert_eq!(shown("").await, [true; 3]);

    let mut path = format!("/?{RANGE}");
    for next in ["/events?", "/alerts?", "/alerts/rules?", "/fleet?", "/explore?"] {
        let links = browser.get(&path).await.attributes("href");
        path = links
            .into_iter()
            .find(|href| href.starts_with(next))
            .unwrap_or_else(|| panic!("{next} on {path}"));
    }
    assert_says(&browser.get(&path).await, "2026-01-01 00:00 to 00:05 UTC");
}
