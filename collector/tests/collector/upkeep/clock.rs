//! The real program, started with a wrong clock.

use catchment_collector::time::{self, DAY_S, MINUTE_S};
use catchment_testkit::{Clock, Process};

use super::{command, events, text};
use crate::harness::{Fixture, eventually, window};

#[tokio::test(flavor = "multi_thread")]
async fn a_start_ten_years_ahead_deletes_nothing_and_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let Some(clock) = Clock::new(&folder.path().join("clock")) else { return };
    let fixture = Fixture::new().await;
    let today = time::floor(time::now(), MINUTE_S) - MINUTE_S;
    for start in [today - DAY_S, today] {
        fixture.store("ams", "one", window(start).row("192.0.2.1", "a4", 5, &[])).await;
    }
    let running = fixture.run();
    let noted = async || fixture.collector.store.setting::<serde_json::Value>("clock").await.unwrap();
    eventually("the time is noted", noted).await;
    running.stop().await;

    clock.shift("+10y");
    let fixture = fixture
        .while_closed(|folder| {
            let mut ahead = Process::spawn(clock.drive(&mut command(folder, "serve --listen 127.0.0.1:0")));
            ahead.wait_for_line("Nothing is deleted by age");
            ahead.signal("TERM");
            assert!(ahead.wait_for_exit().success());
        })
        .await;
    let clients = fixture.traffic("group_by=time,client&step=1m").await;
    assert_eq!((clients.rows.len(), clients.step_s, clients.client_detail_aged_out), (2, Some(60), false));
    assert_eq!(events(&fixture, "ageing_paused").await.len(), 1);

    let running = fixture.run();
    eventually("ageing goes on", async || events(&fixture, "ageing_resumed").await.pop()).await;
    assert!(!text(&running, "collection").await.contains("Nothing is deleted by age"));
    running.stop().await;
}
