//! Long ranges, old ones, large fleets, and figures that must agree with each other.

use std::cell::Cell;

use catchment_collector::store::Retention;
use catchment_collector::time::{self, DAY_S};
use serde_json::json;

use super::{assert_says, first_chart, hatching, minutes, rows, steady, visit, words};
use crate::harness::{Fixture, MIDNIGHT, window};

#[tokio::test]
async fn a_range_across_midnight_is_whole_before_and_after_it_is_rolled_up() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "ams1", [-3, -2, -1, 0, 2]).await;
    let (mut browser, range) = (visit(&fixture), minutes(-2, 3));
    for _ in 0..2 {
        let page = browser.get(&format!("/?{range}")).await;
        assert_eq!(first_chart(&page)["series"][0]["values"], json!([1.0, 1.0, 1.0, null, 1.0]));
        assert_eq!(hatching(&page), ".../.");
        assert_says(&page, "2025-12-31 23:58 to 2026-01-01 00:03 UTC");
        assert_says(&page, "192.0.2.1 240 100%");
        let days =
            rows(&mut browser, &format!("/api/v1/traffic?{range}&group_by=time&step=1d&format=csv")).await;
        assert_eq!(
            days,
            ["2025-12-31T00:00:00Z,120,0,0,,,0.0,,,,,,", "2026-01-01T00:00:00Z,120,0,0,,,0.0,,,,,,"]
        );
        assert_says(&browser.get(&format!("/analysis/rssac002?{range}")).await, "2025-12-31 Part of the day");
        fixture.collector.store.roll_up(time::now()).await.unwrap();
    }
}

#[tokio::test]
async fn as_detail_ages_out_totals_stay_no_share_passes_all_and_the_page_says_what_is_gone() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "ams1", 0..6).await;
    let store = &fixture.collector.store;
    store.roll_up(time::now()).await.unwrap();
    let age =
        async |days: i64| store.delete_aged(&Retention::default(), time::now() + days * DAY_S + 60).await;
    let (mut browser, range) = (visit(&fixture), minutes(2, 4));

    // Clients are left by the hour, and the rest by the minute.
    age(1).await.unwrap();
    for path in ["/?", "/explore?group_by=client&"] {
        let page = browser.get(&format!("{path}{range}")).await;
        assert_says(&page, "192.0.2.1 360 100%");
        assert_says(&page, "Finer detail has aged out");
    }
    age(8).await.unwrap();
    let range = minutes(0, 60);
    let overview = browser.get(&format!("/?{range}")).await;
    assert_says(&overview, "AS64500 Example Europe 360 100%");
    assert_says(&overview, "Client detail has aged out");
    assert_says(&browser.get(&format!("/explore?group_by=client&{range}")).await, "No address kept 360 100%");
    for path in ["/client?client=192.0.2.1", "/asn?asn=64500"] {
        assert_says(&browser.get(&format!("{path}&{range}")).await, "Client detail has aged out");
    }
}

#[tokio::test]
async fn a_fleet_of_more_than_twelve_servers_loses_none_of_them() {
    let fixture = Fixture::new().await;
    for server in 10..25 {
        steady(&fixture, "ams", &format!("ns{server}"), [0]).await;
    }
    let (mut browser, range) = (visit(&fixture), minutes(0, 1));
    let listed = |page: &str| page.split("id=\"health\"").nth(1).unwrap().matches("server=ns").count();
    let overview = browser.get(&format!("/?{range}")).await;
    assert_eq!(listed(&overview.body), 12);
    assert_says(&overview, "All 15 servers");
    assert_eq!(rows(&mut browser, &format!("/?{range}&csv=health")).await.len(), 15);
    assert_eq!(listed(&browser.get(&format!("/servers?{range}")).await.body), 15);

    let stack = browser.get(&format!("/location?location=ams&{range}")).await;
    let series = first_chart(&stack)["series"].as_array().unwrap().clone();
    assert_eq!((listed(&stack.body), series.len()), (15, 9));
    assert_eq!(series[8], json!({"name": "7 others", "values": [7.0]}));
}

#[tokio::test]
async fn a_peak_names_the_step_that_it_is_the_mean_of() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "ams1", 0..9).await;
    fixture.store("ams", "ams1", window(MIDNIGHT + 540).row("192.0.2.1", "a4", 60_060, &[])).await;
    fixture.collector.store.retire_location(fixture.location("ams").await.id).await.unwrap();
    let mut browser = visit(&fixture);
    for (length, peak, step) in [(10, "1,001", "1 min"), (360, "101", "10 min")] {
        let page = browser.get(&format!("/?{}", minutes(0, length))).await;
        assert_says(&page, &format!("peak {peak} over {step}"));
        assert_says(&page, &format!("Peak over {step}"));
    }
}

#[tokio::test]
async fn a_page_agrees_with_itself_while_windows_arrive() {
    let fixture = Fixture::new().await;
    steady(&fixture, "ams", "ams1", [0]).await;
    let (mut browser, have_arrived) = (visit(&fixture), Cell::new(false));
    let arrive = async {
        steady(&fixture, "ams", "ams1", 1..60).await;
        have_arrived.set(true);
    };
    let read = async {
        while !have_arrived.get() {
            let text = words(&browser.get(&format!("/?{}", minutes(0, 60))).await);
            let total = text.split(" mean ").next().unwrap().rsplit(' ').next().unwrap();
            for row in ["Example Europe", "Netherlands", "192.0.2.1"] {
                assert!(text.contains(&format!("{row} {total} 100%")), "{row} has not {total} in {text}");
            }
        }
    };
    tokio::join!(arrive, read);
}
