//! Judging when clocks are wrong, and when a backlog comes unevenly.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};

use catchment_collector::alert::{self, Alert, AlertFilter, Kind, ReceiverKind, Resolution};
use catchment_collector::pull::Schedule;
use catchment_collector::store::Store;
use catchment_collector::store::fleet::{self, LocationLink, LocationSecrets};
use catchment_collector::time::{self, DAY_S, HOUR_S};
use catchment_protocol::page::{BootId, WINDOWS_PATH};
use catchment_protocol::window::Window;
use catchment_testkit::{Clock, Process};

use super::delivery::{Hook, alerts_at};
use crate::harness::{Fixture, Running, WindowBuilder, eventually, page, window};

fn answered(start: i64, source: &str, fails: bool) -> WindowBuilder {
    let mut window = window(start).row(source, "a4", 1_000, &[]);
    window.0.stats.responses.udp4 = 1_000;
    window.0.stats.rcodes.insert(if fails { 2 } else { 0 }, 1_000);
    window
}

/// A location whose one server has given a window for each minute of its own clock, from ten minutes before
/// it was added.
#[derive(Default)]
struct Server {
    skew_s: AtomicI64,
    /// The number of the first minute that has only SERVFAIL. That under way at first is 10.
    fails_from: i64,
    /// It answers this many pulls without any window, as a middleware with a slow probe does.
    empty_pages: usize,
    pulls: AtomicUsize,
}

impl Server {
    fn skewed(skew_s: i64, fails_from: i64) -> Self {
        Self { skew_s: skew_s.into(), fails_from, ..Self::default() }
    }

    async fn add(self, fixture: &Fixture, name: &str, source: &'static str) -> Arc<Self> {
        let (server, boot_id) = (Arc::new(self), BootId(rand::random()));
        let first = time::floor(time::now() + server.skew_s.load(SeqCst), 60) - 600;
        let own = server.clone();
        let answer = async move || {
            let clock = time::now() + own.skew_s.load(SeqCst);
            let is_ready = own.pulls.fetch_add(1, SeqCst) >= own.empty_pages;
            let sealed = (0..20).filter(|minute| is_ready && first + 60 * (minute + 1) <= clock);
            let windows = sealed.map(|minute| Window {
                sequence: minute as u64 + 1,
                ..answered(first + 60 * minute, source, minute >= own.fails_from).0
            });
            let mut page = page("ns1", boot_id, windows.collect());
            page.servers[0].probe.as_mut().unwrap().clock_ms = clock * 1000;
            axum::Json(page)
        };
        let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let urls = vec![format!("http://{}", socket.local_addr().unwrap()).parse().unwrap()];
        let routes = axum::Router::new().route(WINDOWS_PATH, axum::routing::get(answer));
        tokio::spawn(axum::serve(socket, routes).into_future());
        let link = LocationLink { kind: fleet::Kind::Stack, urls, ..LocationLink::default() };
        fixture.collector.store.put_location(name, &link, &LocationSecrets::default()).await.unwrap();
        server
    }
}

const NEVER: i64 = i64::MAX;

async fn alert_of(fixture: &Fixture, kind: Kind) -> Alert {
    let filter = AlertFilter { kind: Some(kind), ..AlertFilter::default() };
    eventually(kind.name(), async || alert::list(&fixture.collector.store, &filter, 1).await.unwrap().pop())
        .await
}

pub async fn text(running: &Running, path: &str) -> String {
    running.request(reqwest::Method::GET, path).send().await.unwrap().text().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_whose_clock_is_twenty_seconds_behind_is_judged() {
    let fixture = Fixture::new().await;
    Server::skewed(0, NEVER).add(&fixture, "ams", "192.0.2.1").await;
    // The second minute that fails is the one under way, so it comes 20 s after that of `ams`.
    Server::skewed(-20, 9).add(&fixture, "gru", "198.51.100.1").await;
    let running = fixture.run();
    assert_eq!(alert_of(&fixture, Kind::ServfailRise).await.location.as_deref(), Some("gru"));
    assert!(text(&running, "/metrics").await.contains("catchment_collector_unjudged_servers 0"));
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_whose_clocks_are_hours_or_days_off_are_said_to_be_unjudged_until_set_right() {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    Server::skewed(0, NEVER).add(&fixture, "ams", "192.0.2.1").await;
    let mut servers = Vec::new();
    for (name, skew_s) in [("a", 3 * HOUR_S), ("b", -3 * HOUR_S), ("c", 2 * DAY_S), ("d", -2 * DAY_S)] {
        servers.push(Server::skewed(skew_s, 7).add(&fixture, name, "198.51.100.1").await);
    }
    let running = fixture.run();
    assert_eq!(hook.wait_for(1).await[0]["alert"]["kind"], "unjudged_server");
    let summaries = async || {
        let alerts = alert::list(&fixture.collector.store, &AlertFilter::default(), 10).await.unwrap();
        let findings = alerts.into_iter().flat_map(|alert| alert.findings);
        let mut summaries = Vec::from_iter(findings.map(|finding| finding.summary));
        summaries.sort();
        (summaries.len() >= 4).then_some(summaries)
    };
    let clocks =
        [("a", "3 h ahead of"), ("b", "3 h behind"), ("c", "2 days ahead of"), ("d", "2 days behind")];
    let expected = clocks.map(|(name, clock)| {
        format!("The traffic of ns1 at {name} is not judged, because its clock is {clock} the collector's.")
    });
    assert_eq!(eventually("all four are named", summaries).await, expected);
    assert!(text(&running, "/metrics").await.contains("catchment_collector_unjudged_servers 4"));
    assert!(text(&running, "/collection").await.contains("ns1 at b: its clock is 3 h behind"));

    servers.iter().for_each(|server| server.skew_s.store(0, SeqCst));
    let resolution = async || alert::get(&fixture.collector.store, 1).await.unwrap().resolution;
    assert_eq!(eventually("the alert resolves", resolution).await, Resolution::Recovered);
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fleet_is_judged_and_heard_though_the_collectors_own_clock_is_hours_off() {
    let fixture = Fixture::new().await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    Server::skewed(-3 * HOUR_S, NEVER).add(&fixture, "ams", "192.0.2.1").await;
    Server::skewed(-3 * HOUR_S, 7).add(&fixture, "gru", "198.51.100.1").await;
    let running = fixture.run();
    assert_eq!(hook.wait_for(1).await[0]["alert"]["kind"], "servfail_rise");
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_is_judged_with_a_stack_that_delivers_eight_seconds_after_the_others() {
    let fixture = Fixture::new().await;
    Server::skewed(0, NEVER).add(&fixture, "ams", "192.0.2.1").await;
    Server { empty_pages: 4, ..Server::skewed(0, 7) }.add(&fixture, "gru", "198.51.100.1").await;
    let running = fixture.run();
    assert_eq!(alert_of(&fixture, Kind::ServfailRise).await.location.as_deref(), Some("gru"));
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn judging_recovers_after_collector_and_probe_were_three_hours_ahead_for_one_window() {
    let folder = tempfile::tempdir().unwrap();
    let Some(clock) = Clock::new(&folder.path().join("clock")) else { return };
    let first = Fixture::new().await;
    first.collector.store.save_schedule(&Schedule { running: false, ..Schedule::default() }).await.unwrap();
    let origin = time::floor(time::now(), 60) - 20 * 60;
    let ahead = origin + 6 * 60 + 3 * HOUR_S;
    for start in (0..6).map(|minute| origin + 60 * minute).chain([ahead]) {
        first.store("ams", "ns1", answered(start, "192.0.2.1", false)).await;
    }
    let data = first.collector.settings.general.data.clone();
    first.collector.store.close().await;
    drop(first.collector);

    clock.shift("+3h");
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
    command.args(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(&data);
    let process = Process::spawn(clock.drive(&mut command));
    let store = Store::open(&data, None).await.unwrap();
    let is_ahead = async || (store.alerts_judged_until().await.unwrap() == Some(ahead + 60)).then_some(());
    eventually("the window from the future is judged", is_ahead).await;
    drop(process);

    let fixture = Fixture::with(|settings| settings.general.data = data).await;
    let hook = Hook::add(&fixture, "hook", ReceiverKind::Webhook, 200).await;
    let running = fixture.run();
    for minute in 7..9 {
        fixture.store("ams", "ns1", answered(origin + 60 * minute, "192.0.2.1", true)).await;
    }
    assert_eq!(alerts_at(&fixture, origin + 9 * 60).await.len(), 1);
    assert_eq!(hook.wait_for(1).await[0]["alert"]["kind"], "servfail_rise");
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_minute_that_a_server_gave_twice_is_judged_by_its_later_window() {
    let fixture = Fixture::new().await;
    fixture.collector.store.save_schedule(&Schedule { running: false, ..Schedule::default() }).await.unwrap();
    let origin = time::floor(time::now(), 60) - 20 * 60;
    let misdated = (6..9).map(|minute| (minute, true));
    for (minute, fails) in misdated.chain((0..9).map(|minute| (minute, false))) {
        fixture.store("ams", "ns1", answered(origin + 60 * minute, "192.0.2.1", fails)).await;
    }
    let running = fixture.run();
    assert_eq!(alerts_at(&fixture, origin + 9 * 60).await, []);
    running.stop().await;
}
