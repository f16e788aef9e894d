//! Filters with names that do not exist, that overlap, or that several servers have.

use serde_json::json;

use super::{assert_says, first_chart, minutes, rows, steady, visit};
use crate::harness::{Fixture, MIDNIGHT, window};
use crate::web::browser::{RANGE, with_traffic};

#[tokio::test]
async fn an_unknown_name_is_named_with_the_valid_ones_on_pages_and_in_the_api() {
    let fixture = with_traffic().await;
    let mut browser = visit(&fixture);
    let cases = [
        ("location=asm", r#"no location "asm"; there are: ams, gru"#),
        ("server=ns9", r#"no server "ns9"; there are: ams1, ams2, gru1"#),
        ("server=gru1&location=ams", r#"no server "gru1" at ams; there are: ams1, ams2"#),
        ("anycast=z", r#"no anycast "z"; there are: a, a4, a6"#),
        ("region=Eruope", r#"no region "Eruope"; there are: Africa"#),
    ];
    for (filter, note) in cases {
        for path in ["/", "/explore", "/servers", "/analysis", "/analysis/routing", "/analysis/moves"] {
            let page = browser.get(&format!("{path}?{RANGE}&{filter}")).await;
            assert_eq!(page.status, 200, "{path}?{filter}");
            assert_says(&page, note);
        }
        let reports = ["origins", "catchments", "build", "peering", "routing", "moves", "shifts"];
        let reports =
            reports.iter().filter(|_| !filter.starts_with("region")).map(|name| format!("analysis/{name}"));
        for route in reports.chain(["traffic".into(), "top-clients".into()]) {
            let answer = browser.get(&format!("/api/v1/{route}?{filter}")).await;
            let notes = answer.json()["notes"].to_string().replace('\\', "");
            assert!(answer.status == 200 && notes.contains(note), "{route}?{filter}: {}", answer.body);
        }
    }
    for route in ["events?", "alerts?", "tallies?family=rcodes&"] {
        assert!(
            browser.get(&format!("/api/v1/{route}location=asm")).await.body.contains("there are: ams, gru")
        );
    }
    let alerts = browser.get("/alerts?location=asm").await;
    assert_says(&alerts, "there are: ams, gru");
    assert_says(&alerts, "No resolved alert matches");
    assert_says(&browser.get("/servers?location=asm").await, "No server matches");
    assert_says(&browser.get("/events?server=ams1").await, "the other filters do not apply");
    let known = browser.get("/api/v1/traffic?location=ams&server=ams1&anycast=a6&region=europe").await;
    let notes = known.json()["notes"].as_array().unwrap().clone();
    assert!(notes.len() == 1 && notes[0].to_string().contains("no figures of responses"), "{notes:?}");
}

#[tokio::test]
async fn rssac002_for_an_unknown_name_is_refused() {
    let fixture = with_traffic().await;
    let refusal = visit(&fixture).get("/api/v1/analysis/rssac002?server=ns9").await;
    assert_eq!((refusal.status, &refusal.json()["field"]), (400, &json!("server")));
    assert!(refusal.body.contains("ams1, ams2, gru1"));
}

#[tokio::test]
async fn a_service_and_an_anycast_narrow_each_other() {
    let fixture = Fixture::new().await;
    let traffic = window(MIDNIGHT).row("192.0.2.1", "a4", 1, &[]).row("2001:db8::1", "a6", 10, &[]);
    fixture.store("ams", "ams1", traffic.row("192.0.2.1", "b4", 100, &[])).await;
    let cases =
        [("service=a&anycast=a6", 10), ("anycast=a6&service=b", 0), ("service=a,b&anycast=a4,b", 101)];
    for (filter, queries) in cases.into_iter().chain([("service=a&service=b", 111), ("service=a", 11)]) {
        assert_eq!(
            fixture.traffic(filter).await.rows.first().map_or(0, |row| row.queries),
            queries,
            "{filter}"
        );
    }
}

#[tokio::test]
async fn servers_of_one_name_in_two_locations_stay_apart() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "ns1", 0..2).await;
    steady(&fixture, "gru", "ns1", 0..1).await;
    let (mut browser, range) = (visit(&fixture), minutes(0, 2));
    let answer = rows(&mut browser, "/api/v1/traffic?group_by=server&format=csv").await;
    assert_eq!(answer, ["ns1,120,0,0,,,0.0,,,,,,,ams", "ns1,60,0,0,,,0.0,,,,,,,gru"]);
    let tallies = browser.get("/api/v1/tallies?family=health&label=windows&group_by=server").await.json();
    assert_eq!(
        tallies["rows"][1],
        json!({"location": "gru", "server": "ns1", "label": "windows", "count": 1})
    );

    let page = browser.get(&format!("/explore?group_by=server&{range}")).await;
    let series =
        json!([{"name": "ns1 at ams", "values": [1.0, 1.0]}, {"name": "ns1 at gru", "values": [1.0, null]}]);
    assert_eq!(first_chart(&page)["series"], series);
    assert_says(&page, "ns1 at gru 60");
    assert!(page.attributes("href").iter().any(|href| href.ends_with("location=gru&server=ns1")));
    assert_says(&browser.get(&format!("/?server=ns1&{range}")).await, "ams and gru each have a server");
}

#[tokio::test]
async fn the_page_of_a_client_or_a_network_names_the_servers_that_answer_it() {
    let fixture = with_traffic().await;
    let mut browser = visit(&fixture);
    let network = rows(&mut browser, &format!("/asn?asn=64500&{RANGE}&csv=answering")).await;
    assert_eq!(network, ["ams1,1500,0.714286,10.000,ams", "ams2,600,0.285714,10.000,ams"]);
    let client = browser.get(&format!("/client?client=192.0.2.2&{RANGE}")).await;
    assert_says(&client, "Servers that answer CSV Server Queries Share RTT Location ams2 600 100%");
}
