//! The alerts on the collector's own storage.

use catchment_collector::alert::ReceiverKind;

use super::clocks::text;
use super::delivery::{Hook, store_withdrawal};
use super::memory::database;
use crate::harness::{Fixture, MIDNIGHT};

/// Runs a collector after `harm` was done to its database, and returns the first alert that it sends.
/// The traffic is too old to be news.
async fn first_alert_after(harm: &'static str) -> serde_json::Value {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    store_withdrawal(&fixture, Some(MIDNIGHT)).await;
    sqlx::raw_sql(harm).execute(&mut database(&fixture).await).await.unwrap();
    let running = fixture.run();
    let alert = hook.wait_for(1).await[0]["alert"].clone();
    assert!(text(&running, &format!("/alerts/{}", alert["id"])).await.contains("What to check"));
    running.stop().await;
    alert
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollup_that_keeps_failing_is_an_alert_with_its_cause() {
    let refuse = "CREATE TRIGGER refuse BEFORE INSERT ON segments BEGIN SELECT RAISE(FAIL, 'no room'); END";
    let alert = first_alert_after(refuse).await;
    assert_eq!(alert["kind"], "stalled_rollup");
    assert!(alert["summary"].as_str().unwrap().contains("no room"), "{alert}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_window_is_an_alert() {
    let alert = first_alert_after("UPDATE parts SET facts = substr(facts, 2) WHERE id = 1").await;
    assert_eq!(alert["kind"], "set_aside_data");
}
