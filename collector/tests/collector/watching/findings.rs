//! Analyses that must neither miss what is there nor vouch for what they could not see.

use catchment_collector::analysis::exchanges;
use catchment_collector::time;
use catchment_protocol::page::BootId;
use catchment_protocol::window::Window;
use serde_json::json;

use super::{assert_says, minutes, steady, visit, words};
use crate::analysis::world::world;
use crate::harness::{Fixture, MIDNIGHT, page, window};

/// Brazil moves from `sao` to `ams` for minutes 23 to 25 of 40.
async fn short_withdrawal() -> Fixture {
    let fixture = world().await;
    for minute in 0..40 {
        let (home, near, far) = ((3, "NL", 400, 5), (1, "BR", 400, 10), (1, "BR", 400, 210));
        let is_withdrawn = (23..26).contains(&minute);
        let (ams, sao) = if is_withdrawn { (vec![home, far], Vec::new()) } else { (vec![home], vec![near]) };
        fixture.answer(minute, "ams", &ams).await;
        fixture.answer(minute, "sao", &sao).await;
    }
    fixture
}

#[tokio::test]
async fn a_withdrawal_is_found_at_any_range_and_under_the_filter_of_a_server_or_of_either_location() {
    let fixture = short_withdrawal().await;
    let mut browser = visit(&fixture);
    for length in [40, 360, 1_440, 43_200] {
        assert_says(
            &browser.get(&format!("/analysis/moves?{}", minutes(0, length))).await,
            "00:23 sao → ams 50.0%",
        );
    }
    let cases = [
        ("location=sao", "100% 1,200 of 1,200"),
        ("server=sao1", "100% 1,200 of 1,200"),
        ("server=ams1", "50.0% 1,200 of 2,400"),
    ];
    for (filter, moved) in cases {
        let page = browser.get(&format!("/analysis/moves?range=all&{filter}")).await;
        assert_says(&page, &format!("Queries that moved {moved}"));
        assert_says(&page, "sao → ams");
    }
    assert_says(&browser.get("/analysis/moves?range=all&location=sao").await, "Weighted RTT after 210 ms");

    let page = browser.get("/analysis/routing?range=all&server=ams1").await;
    assert_says(&page, "Its clients in Brazil reach ams");
    assert_says(&page, "this is about all of ams");
    let mut findings = async |filter| {
        browser.get(&format!("/api/v1/analysis/routing?{filter}")).await.json()["rows"].clone()
    };
    assert_eq!(findings("server=ams1").await, findings("location=ams").await);
    assert_eq!(findings("server=ams1&location=sao").await, json!([]));
}

#[tokio::test]
async fn an_unrelated_burst_at_an_idle_site_is_not_the_receiver_of_a_shift() {
    // How long the burst lasts, and whether the withdrawn traffic arrives anywhere.
    for (burst, arrives) in [(4..5, true), (4..8, true), (4..8, false)] {
        let fixture = world().await;
        for minute in 0..8 {
            let moved = if minute < 4 { 0 } else { 1_000 };
            let some = |asn, queries| Vec::from_iter((queries > 0).then_some((asn, "JP", queries, 0)));
            fixture.answer(minute, "sin", &some(1, 1_000 - moved)).await;
            fixture
                .answer(minute, "ams", &[some(2, 3_000), some(1, moved * u64::from(arrives))].concat())
                .await;
            fixture.answer(minute, "idle", &some(3, if burst.contains(&minute) { 2_000 } else { 0 })).await;
        }
        let shifts = visit(&fixture).get("/api/v1/analysis/shifts").await.json()["rows"].clone();
        let named =
            Vec::from_iter(shifts.as_array().unwrap().iter().map(|row| json!([row["from"], row["to"]])));
        assert_eq!(named, Vec::from_iter(arrives.then(|| json!(["sin", "ams"]))), "{burst:?}");
    }
}

#[tokio::test]
async fn nothing_is_called_fast_or_well_routed_without_data() {
    let fixture = world().await;
    fixture.answer(0, "ams", &[(1, "NL", 400, 0), (2, "NL", 400, 0)]).await;
    fixture.answer(1, "ams", &[(1, "NL", 400, 5)]).await;
    fixture.put_exchanges(&[(1, "NL", &[1, 2])]).await;
    exchanges::assign(fixture.db(), "ams", &[1]).await.unwrap();
    let mut browser = visit(&fixture);
    let cases = [
        ("peering", minutes(5, 9), "No network here sent queries"),
        ("peering", minutes(0, 1), "No network here that is not a peer has an RTT"),
        ("peering", minutes(0, 2), "1 network(s) here are fast, and 1 have no RTT"),
        ("peering", minutes(1, 2), "Every network here that sent queries is fast"),
        ("routing", minutes(0, 1), "Too few RTTs to judge"),
        ("routing", minutes(1, 2), "No bad routing found"),
    ];
    for (report, range, verdict) in cases {
        assert_says(&browser.get(&format!("/analysis/{report}?{range}")).await, verdict);
    }
    let answer = browser.get(&format!("/api/v1/analysis/peering?{}", minutes(5, 9))).await.json();
    assert!(answer["notes"][0].as_str().unwrap().starts_with("ams: No network here sent"));

    // The address databases do not know this client.
    steady(&fixture, "ams", "ams1", 20..24).await;
    let moves = words(&browser.get(&format!("/analysis/moves?{}", minutes(22, 24))).await);
    assert!(moves.contains("No networks to follow") && !moves.contains("Nothing moved"), "{moves}");
}

#[tokio::test]
async fn an_rssac002_day_is_whole_only_if_every_server_was_watched_throughout() {
    let fixture = Fixture::new().await;
    let whole_day =
        (0..1_440).map(|minute| Window { sequence: minute as u64 + 1, ..window(MIDNIGHT + minute * 60).0 });
    let (ams, whole_day) =
        (fixture.location("ams").await, page("whole", BootId(rand::random()), whole_day.collect()));
    let taken = fixture.collector.puller.intake().take(&ams, whole_day, time::now()).await.unwrap();
    assert_eq!(taken.windows, 1_440);
    steady(&fixture, "gru", "ends", [0, 1, 1_439]).await;
    steady(&fixture, "sin", "absent", [-1]).await;
    steady(&fixture, "iad", "newcomer", [1_440]).await;
    let mut browser = visit(&fixture);
    let others = [("", false), ("&server=ends", true), ("&server=absent", true), ("&server=newcomer", false)];
    for (other, is_partial) in others {
        let asked = format!("{}&metric=traffic-volume&server=whole{other}", minutes(0, 1_440));
        let answer = browser.get(&format!("/api/v1/analysis/rssac002?format=json&{asked}")).await.json();
        assert_eq!(answer["documents"][0]["partial"], is_partial, "{other}");
        let page = browser.get(&format!("/analysis/rssac002?{asked}")).await;
        assert_eq!(page.body.contains("Part of the day"), is_partial, "{other}");
    }
}

#[tokio::test]
async fn catchments_by_asn_list_the_busiest_up_to_the_limit() {
    let fixture = world().await;
    fixture.answer(0, "ams", &Vec::from_iter((1..=59).map(|asn| (asn, "NL", u64::from(asn), 0)))).await;
    let all = fixture.command("report catchments --by asn --format csv").unwrap();
    assert_eq!((all.lines().count(), all.lines().nth(1)), (60, Some("59,ams,59,1.000000,,0.000000")));
    assert!(fixture.command("report catchments --by asn").unwrap().contains("the busiest 25 of 59 ASNs"));
}
