//! What goes to make room, and what never does.

use bytesize::ByteSize;
use catchment_collector::time::{self, DAY_S, HOUR_S, MINUTE_S};

use super::{crowd, events, text};
use crate::harness::{Fixture, MIDNIGHT, eventually, window};

#[tokio::test]
async fn the_oldest_days_clients_go_before_any_of_the_newest_days_detail() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    let empty = store.used_bytes().await.unwrap();
    for day in 0..3 {
        fixture.store("ams", "one", crowd(MIDNIGHT + day * DAY_S, 20_000, "a4")).await;
    }
    store.roll_up(time::now()).await.unwrap();
    let cap = empty + (store.used_bytes().await.unwrap() - empty) * 6 / 10;
    store.enforce_cap(ByteSize::b(cap), time::now()).await.unwrap();

    assert!(store.used_bytes().await.unwrap() <= cap);
    assert!(fixture.traffic("group_by=client&to=2026-01-02").await.client_detail_aged_out);
    assert_eq!(store.part_ids(MIDNIGHT + 2 * DAY_S, i64::MAX).await.unwrap().len(), 1);
    let newest = fixture.traffic("group_by=time,client&from=2026-01-03").await;
    assert_eq!((newest.total_rows, newest.step_s), (20_000, Some(MINUTE_S)));
    assert_eq!(fixture.traffic("group_by=time&step=1m").await.step_s, Some(MINUTE_S));
}

/// Three days of totals, under a cap of 1 MiB.
async fn history() -> Fixture {
    let fixture = Fixture::with(|settings| settings.retention.max_disk = ByteSize::mib(1)).await;
    for day in 0..3 {
        fixture.store("ams", "one", window(MIDNIGHT + day * DAY_S).row("192.0.2.1", "a4", 5, &[])).await;
    }
    fixture.collector.store.roll_up(time::now()).await.unwrap();
    fixture
}

async fn assert_totals_are_whole(fixture: &Fixture) {
    let old = fixture.traffic("group_by=time&step=1m&to=2026-01-04").await;
    assert_eq!(
        (Vec::from_iter(old.rows.iter().map(|row| row.queries)), old.step_s),
        (vec![5; 3], Some(MINUTE_S))
    );
}

#[tokio::test]
async fn windows_that_wait_for_the_rollups_cost_no_history() {
    let fixture = history().await;
    let store = &fixture.collector.store;
    for minute in 0..12 {
        fixture.store("ams", "one", crowd(MIDNIGHT + 9 * DAY_S + minute * MINUTE_S, 40_000, "a4")).await;
    }
    assert!(store.used_bytes().await.unwrap() > 1 << 20);
    store.enforce_cap(ByteSize::mib(1), time::now()).await.unwrap();
    assert_totals_are_whole(&fixture).await;
    assert_eq!(events(&fixture, "disk_cap").await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_that_are_not_judged_yet_stay_and_cost_no_totals() {
    let fixture = history().await;
    let store = &fixture.collector.store;
    // No minute is judged before it has ended.
    let unjudged = time::floor(time::now() + HOUR_S, MINUTE_S);
    for server in 0..12 {
        fixture.store("ams", &server.to_string(), crowd(unjudged, 40_000, "a4")).await;
    }
    for hour in 1..9 {
        fixture.store("ams", "one", crowd(MIDNIGHT + 3 * DAY_S + hour * HOUR_S, 40_000, "a4")).await;
    }
    store.roll_up(time::now()).await.unwrap();
    let running = fixture.run();
    let has_cut =
        async || events(&fixture, "disk_cap").await.iter().any(|event| event.contains("2026-01-04"));
    eventually("the cap deletes", async || has_cut().await.then_some(())).await;
    running.stop().await;

    let fixture = fixture.reopen().await;
    assert_eq!(fixture.collector.store.part_ids(unjudged, i64::MAX).await.unwrap().len(), 12);
    assert_totals_are_whole(&fixture).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_collection_page_says_how_far_back_the_cap_lets_detail_reach() {
    let fixture = Fixture::with(|settings| settings.retention.max_disk = ByteSize::mib(20)).await;
    let running = fixture.run();
    assert!(text(&running, "collection").await.contains("not known until a whole hour is stored"));
    fixture.store("ams", "one", crowd(MIDNIGHT, 40_000, "a4")).await;
    fixture.collector.store.roll_up(time::now()).await.unwrap();
    let page = text(&running, "collection").await;
    assert!(page.contains("under the cap, of 7 days set") && page.contains("<dd>92 days</dd>"), "{page}");
    running.stop().await;
}
