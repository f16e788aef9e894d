//! What each receiver is told, and what its state says.

use std::sync::atomic::Ordering;

use catchment_collector::alert::{self, NewSilence, ReceiverKind};
use catchment_collector::time;
use serde_json::Value;

use super::delivery::{Hook, alerts_at, store_minutes, store_withdrawal};
use crate::harness::{Fixture, eventually};

fn events(bodies: &[Value]) -> Vec<&str> {
    bodies.iter().map(|body| body["event"].as_str().unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_webhook_hears_that_an_alert_resolved_only_after_it_has_heard_that_it_fired() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    let add = async |name| Hook::add(&fixture, name, ReceiverKind::Webhook, 200).await;
    let is_drained = async || {
        alert::receivers(store).await.unwrap().iter().all(|receiver| receiver.queued == 0).then_some(())
    };
    let (early, former) = (add("early").await, add("moved").await);
    let origin = store_withdrawal(&fixture, None).await;
    let running = fixture.run();
    former.wait_for(1).await;
    eventually("the queues are empty", is_drained).await;

    let (late, moved) = (add("late").await, add("moved").await);
    late.wait_for(1).await;
    moved.wait_for(1).await;
    let silence = NewSilence { alert: Some(1), minutes: 60, ..NewSilence::default() };
    alert::add_silence(store, silence, "test", time::now()).await.unwrap();
    // A round that read the silences before this one existed has ended once another minute is judged.
    store_minutes(&fixture, origin, 6..7, false).await;
    alerts_at(&fixture, origin + 7 * 60).await;
    let in_silence = add("in-silence").await;
    store_minutes(&fixture, origin, 7..11, false).await;

    for hook in [early, late, moved] {
        assert_eq!(events(&hook.wait_for(2).await), ["firing", "resolved"]);
    }
    eventually("the queues are empty", is_drained).await;
    assert_eq!(events(&former.bodies()), ["firing"]);
    assert!(in_silence.bodies().is_empty());
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_is_working_only_while_its_last_test_says_so() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    let running = fixture.run();
    let badges = async || {
        let page = running.request(reqwest::Method::GET, "/alerts/receivers").send().await.unwrap();
        let html = page.text().await.unwrap();
        Vec::from_iter(["Working", "Failing"].into_iter().filter(|word| html.contains(&format!(">{word}<"))))
    };
    for (status, badge) in [(200, "Working"), (503, "Failing"), (200, "Working")] {
        hook.status.store(status, Ordering::SeqCst);
        assert_eq!(alert::test_receiver(store, "hook").await.is_ok(), status == 200);
        assert_eq!(badges().await, [badge]);
    }
    Hook::add(&fixture, "hook", ReceiverKind::Webhook, 503).await;
    assert!(badges().await.is_empty());
    running.stop().await;
}
