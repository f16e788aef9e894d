//! From stored windows to a receiver, through failures, silences and restarts.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode, Uri};
use axum::{Json, Router};
use catchment_collector::alert::{
    self, Alert, AlertFilter, Kind, NewSilence, ReceiverKind, ReceiverSettings,
};
use catchment_collector::store::events::EventFilter;
use catchment_collector::time;
use serde_json::{Value, json};

use crate::harness::{Fixture, MIDNIGHT, eventually, window};

const SECRET: &str = "s3cret-of-the-hook";

/// A receiver on loopback.
#[derive(Default)]
pub struct Hook {
    pub status: AtomicU16,
    /// The path, authorization and body of each request that was accepted.
    accepted: Mutex<Vec<(String, String, Value)>>,
}

impl Hook {
    pub async fn add(fixture: &Fixture, name: &str, kind: ReceiverKind, status: u16) -> Arc<Self> {
        let hook = Arc::new(Self { status: status.into(), ..Self::default() });
        let own = hook.clone();
        let answer = async move |uri: Uri, headers: HeaderMap, Json(body): Json<Value>| {
            let status = if uri.path() == "/elsewhere" { 200 } else { own.status.load(Ordering::SeqCst) };
            if status == 200 {
                let authorization = headers["authorization"].to_str().unwrap().into();
                own.accepted.lock().unwrap().push((uri.path().into(), authorization, body));
            }
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")])
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = Some(format!("http://{}/{SECRET}", listener.local_addr().unwrap()).into());
        tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
        let settings =
            ReceiverSettings { kind, url, token: Some(SECRET.into()), ..ReceiverSettings::default() };
        alert::put_receiver(&fixture.collector.store, name, settings).await.unwrap();
        hook
    }

    pub fn bodies(&self) -> Vec<Value> {
        self.accepted.lock().unwrap().iter().map(|(.., body)| body.clone()).collect()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Value> {
        eventually("the receiver is told", async || {
            Some(self.bodies()).filter(|bodies| bodies.len() >= count)
        })
        .await
    }
}

/// Stores minutes of two locations, in half-minute windows at one of them.
pub async fn store_minutes(fixture: &Fixture, origin: i64, minutes: Range<i64>, withdrawn: bool) {
    for start in minutes.map(|minute| origin + 60 * minute) {
        for start in [start, start + 30] {
            let mut half = window(start).row("192.0.2.1", "a4", 500, &[10]);
            (half.0.interval_s, half.0.observed_ms) = (30, 30_000);
            let half = if withdrawn { half.row("198.51.100.1", "a4", 1_000, &[200]) } else { half };
            fixture.store("ams", "ns1", half).await;
        }
        let gru =
            if withdrawn { window(start) } else { window(start).row("198.51.100.1", "a4", 2_000, &[20]) };
        fixture.store("gru", "ns2", gru).await;
    }
}

/// Stores three usual minutes and three of a withdrawal, and returns the start of the first. The locations
/// have no address, so pulls are stopped.
pub async fn store_withdrawal(fixture: &Fixture, origin: Option<i64>) -> i64 {
    let stopped = catchment_collector::pull::Schedule { running: false, ..Default::default() };
    fixture.collector.store.save_schedule(&stopped).await.unwrap();
    let origin = origin.unwrap_or(time::floor(time::now(), 60) - 20 * 60);
    store_minutes(fixture, origin, 0..3, false).await;
    store_minutes(fixture, origin, 3..6, true).await;
    origin
}

pub async fn alerts_at(fixture: &Fixture, judged_until: i64) -> Vec<Alert> {
    let store = &fixture.collector.store;
    let judged = async || (store.alerts_judged_until().await.unwrap() == Some(judged_until)).then_some(());
    eventually("the minutes are judged", judged).await;
    alert::list(store, &AlertFilter::default(), 100).await.unwrap()
}

pub async fn receiver_error(fixture: &Fixture, name: &str) -> String {
    eventually("sending fails", async || {
        alert::receivers(&fixture.collector.store)
            .await
            .unwrap()
            .into_iter()
            .find(|each| each.name == name)?
            .error
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_alert_and_its_queue_survive_a_restart_and_it_fires_and_resolves_once() {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 503).await;
    let origin = store_withdrawal(&fixture, None).await;
    let running = fixture.run();
    assert!(receiver_error(&fixture, "hook").await.contains("503"));
    running.stop().await;

    let fixture = fixture.reopen().await;
    hook.status.store(200, Ordering::SeqCst);
    store_minutes(&fixture, origin, 6..9, true).await;
    store_minutes(&fixture, origin, 9..14, false).await;
    let running = fixture.run();
    let bodies = hook.wait_for(2).await;
    assert_eq!(
        Vec::from_iter(bodies.iter().map(|body| json!([body["event"], body["alert"]["id"]]))),
        [json!(["firing", 1]), json!(["resolved", 1])]
    );
    assert_eq!(bodies[0]["alert"]["started_at"], time::rfc3339(origin + 180));
    let moved = json!({
        "asn": 64_501, "as_name": "Example America", "queries": 2_000, "usual_queries": 2_000,
        "from_location": "gru", "to_location": "ams", "rtt_ms": 200.0, "usual_rtt_ms": 20.0,
    });
    assert_eq!(bodies[0]["alert"]["findings"][0]["networks"], json!([moved]));
    assert_eq!(hook.accepted.lock().unwrap()[0].1, format!("Bearer {SECRET}"));
    assert_eq!(alerts_at(&fixture, origin + 14 * 60).await.len(), 1);
    let events = fixture.collector.store.events(&EventFilter::default(), 100).await.unwrap();
    let of_alerts = events.iter().map(|event| event.kind.as_str()).filter(|kind| kind.starts_with("alert_"));
    assert_eq!(Vec::from_iter(of_alerts), ["alert_resolved", "alert_fired"]);
    running.stop().await;

    let database = std::fs::read(fixture.folder.path().join("data/catchment.db")).unwrap();
    assert!(!database.windows(SECRET.len()).any(|bytes| bytes == SECRET.as_bytes()));
}

#[tokio::test(flavor = "multi_thread")]
async fn alertmanager_gets_a_lease_and_a_redirecting_receiver_is_not_followed() {
    let fixture = Fixture::new().await;
    let moved = Hook::add(&fixture, "moved", ReceiverKind::Webhook, 307).await;
    store_withdrawal(&fixture, None).await;
    let running = fixture.run();
    assert!(receiver_error(&fixture, "moved").await.contains("redirects are not followed"));
    assert!(moved.bodies().is_empty());

    let manager = Hook::add(&fixture, "manager", ReceiverKind::Alertmanager, 200).await;
    let sent = manager.wait_for(1).await[0][0].clone();
    let labels = json!({"alertname": "catchment_shift", "alert_id": "1", "location": "gru", "server": null});
    assert!(labels.as_object().unwrap().iter().all(|(name, value)| sent["labels"][name] == *value), "{sent}");
    assert!(time::parse(sent["endsAt"].as_str().unwrap()).unwrap() > time::now() + 120);
    assert_eq!(manager.accepted.lock().unwrap()[0].0, format!("/{SECRET}/api/v2/alerts"));
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silenced_alert_is_sent_only_once_the_silence_has_expired() {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    let origin = store_withdrawal(&fixture, None).await;
    let store = &fixture.collector.store;
    let at =
        |location: &str| NewSilence { location: Some(location.into()), minutes: 60, ..NewSilence::default() };
    alert::add_silence(store, at("ams"), "test", time::now()).await.unwrap();
    let first = alert::add_silence(store, at("gru"), "test", time::now()).await.unwrap();
    let running = fixture.run();
    assert!(alerts_at(&fixture, origin + 360).await[0].silenced);

    let expiring = alert::add_silence(store, at("gru"), "test", time::now() - 3_597).await.unwrap();
    alert::end_silence(store, first.id).await.unwrap();
    assert_eq!(hook.wait_for(1).await[0]["event"], "firing");
    assert!(time::now() >= expiring.expires_at.timestamp());
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn old_minutes_raise_alerts_that_nobody_is_sent() {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    let manager = Hook::add(&fixture, "manager", ReceiverKind::Alertmanager, 200).await;
    let origin = store_withdrawal(&fixture, Some(MIDNIGHT - 3 * 365 * 86_400)).await;
    let running = fixture.run();
    let alerts = alerts_at(&fixture, origin + 360).await;
    assert_eq!(Vec::from_iter(alerts.iter().map(|alert| alert.kind)), [Kind::CatchmentShift]);
    store_minutes(&fixture, origin, 6..11, false).await;
    assert!(alerts_at(&fixture, origin + 660).await[0].resolved_at.is_some());
    let store = fixture.collector.store.clone();
    assert!(alert::receivers(&store).await.unwrap().iter().all(|receiver| receiver.queued == 0));
    running.stop().await;
    assert!(hook.bodies().is_empty() && manager.bodies().is_empty());
}
