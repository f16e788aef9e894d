use std::sync::Arc;

use axum::http::StatusCode;
use catchment_protocol::link::LinkErrorKind;
use catchment_protocol::page::{BootId, Cursor, DEFAULT_MAX_ROWS};
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use tokio::sync::Barrier;

use crate::mock::{Fault, Mock};
use crate::rig::{Follower, Rig, eventually, settings_for};

fn mocks_with(count: usize, windows: usize, clients: u32) -> Vec<Mock> {
    let mocks = Vec::from_iter((0..count).map(|_| Mock::start()));
    mocks.iter().for_each(|mock| (0..windows).for_each(|_| mock.seal(clients)));
    mocks
}

#[tokio::test]
async fn thirty_probes_are_asked_at_once_and_keep_the_names_in_the_list() {
    let (mocks, everyone) = (mocks_with(30, 2, 10), Arc::new(Barrier::new(30)));
    mocks.iter().for_each(|mock| mock.inside().fault = Some(Fault::Meet(Arc::clone(&everyone))));
    let (rig, mut follower) = (Rig::start(&settings_for(&mocks)), Follower::default());
    follower.pull_until(&rig, 60).await;
    (0..30).for_each(|number| assert_eq!(follower.sequences(&format!("p{number:02}")), [1, 2]));
}

#[tokio::test]
async fn a_dead_probe_is_an_error_under_its_name_and_keeps_its_place() {
    let mocks = mocks_with(2, 1, 3);
    let (rig, mut follower) = (Rig::start(&settings_for(&mocks)), Follower::default());
    follower.pull_until(&rig, 2).await;
    mocks[0].fail();
    mocks.iter().for_each(|mock| mock.seal(3));
    follower.pull_until(&rig, 3).await;
    let shows_error =
        async || follower.pull(&rig).await.servers[0].error.as_ref().is_some_and(|e| e.contains("502"));
    eventually("the error shows", shows_error).await;
    mocks[0].inside().fault = None;
    follower.pull_until(&rig, 4).await;
    assert_eq!(follower.sequences("p00"), [1, 2]);
}

#[tokio::test]
async fn a_stalled_probe_holds_nobody_back_and_its_late_answer_is_used() {
    let mocks = mocks_with(2, 1, 3);
    let release = mocks[0].stall();
    let (rig, mut follower) = (Rig::start(&settings_for(&mocks)), Follower::default());
    follower.pull_until(&rig, 1).await;
    mocks[1].seal(3);
    follower.pull_until(&rig, 2).await;
    assert_eq!(follower.sequences("p01"), [1, 2]);
    eventually("the request arrives", async || mocks[0].inside().requests > 0).await;
    // Only the answer that was held back can deliver the window now.
    mocks[0].fail();
    release.cancel();
    follower.pull_until(&rig, 3).await;
    assert_eq!(mocks[0].inside().requests, 1);
}

#[tokio::test]
async fn when_pages_fill_probes_take_turns_and_no_window_is_fetched_twice() {
    let mocks = mocks_with(5, 4, 100);
    let rig = Rig::start(&settings_for(&mocks));
    let mut follower = Follower { max_rows: Some(50), ..Follower::default() };
    while follower.seen.len() < 15 {
        let before = follower.seen.len();
        let page = follower.pull(&rig).await;
        assert!(follower.seen.len() <= before + 1 && (page.more || follower.seen.len() == before));
    }
    for (number, mock) in mocks.iter().enumerate() {
        let delivered = follower.sequences(&format!("p{number:02}")).len();
        assert!(delivered >= 2, "{:?}", follower.seen);
        assert!(mock.inside().requests <= delivered + 1 || delivered == 4);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn flooded_probes_come_through_in_pages_within_the_limits() {
    let mocks = mocks_with(2, 1, 300_000);
    let (rig, mut follower) = (Rig::start(&settings_for(&mocks)), Follower::default());
    let drained = async || {
        let page = follower.pull(&rig).await;
        let rows: usize =
            page.servers.iter().flat_map(|one| &one.windows).map(|window| window.rows.len()).sum();
        assert!(rows < DEFAULT_MAX_ROWS + 300_000);
        follower.seen.len() == 2
    };
    eventually("both windows arrive", drained).await;
}

#[tokio::test]
async fn a_faulty_answer_spoils_only_its_own_entry() {
    let mocks = mocks_with(2, 1, 3);
    let rig = Rig::start(&settings_for(&mocks));
    let window = serde_json::to_value(&mocks[0].inside().windows[0]).unwrap();
    let probe =
        json!({"boot_id": BootId::default(), "version": "1", "clock_ms": i64::MAX, "newest_sequence": 1});
    let server = json!({"name": "p01", "probe": probe, "windows": [window]});
    let cursor = Cursor { boot_id: BootId::default(), sequence: 1 }.to_string();
    let sound = json!({"servers": [server], "cursor": cursor, "more": false});
    let with = |pointer: &str, value: Value| {
        let mut page = sound.clone();
        *page.pointer_mut(pointer).unwrap() = value;
        page.to_string()
    };
    for (body, cause) in [
        ("<html>".to_owned(), "damaged"),
        (with("/servers", json!([server, server])), "not one probe's"),
        (with("/servers/0/probe", Value::Null), "does not describe"),
        (with("/servers/0/windows", json!(vec![&window; 121])), "over the limit"),
        (with("/cursor", json!("~")), "cursor"),
    ] {
        mocks[0].inside().fault = Some(Fault::Replace(StatusCode::OK, body));
        let contained = async || {
            let [faulty, sound] = rig.page("", None).await.servers.try_into().unwrap();
            assert_eq!(faulty.windows, []);
            sound.windows.len() == 1 && faulty.error.is_some_and(|error| error.contains(cause))
        };
        eventually(cause, contained).await;
    }
}

#[tokio::test]
async fn a_window_with_impossible_figures_does_not_block_those_after_it() {
    let mocks = mocks_with(1, 2, 3);
    Arc::make_mut(&mut mocks[0].inside().windows[0]).stats.queries.udp4 = 9;
    Follower::default().pull_until(&Rig::start(&settings_for(&mocks)), 2).await;
}

#[tokio::test]
async fn a_probes_cursor_starts_over_and_other_text_is_refused() {
    let mocks = mocks_with(1, 2, 3);
    let rig = Rig::start(&settings_for(&mocks));
    let cursor = Cursor { boot_id: BootId::default(), sequence: 1 }.to_string();
    Follower { cursor, ..Follower::default() }.pull_until(&rig, 2).await;
    assert_eq!(rig.link.fetch_page(Some("0~x"), None).await.unwrap_err().kind(), LinkErrorKind::Status(400));
    let empty = Rig::start(&settings_for([])).page("7", None).await;
    assert!(empty.servers.is_empty() && !empty.more);
}

#[tokio::test]
async fn two_readers_get_every_window_once_through_faults_lost_pages_and_restarts() {
    let (mocks, mut random) = (mocks_with(4, 0, 0), rand_chacha::ChaCha8Rng::seed_from_u64(4));
    let mut rig = Rig::start(&settings_for(&mocks));
    let mut followers = [Some(20), None].map(|max_rows| Follower { max_rows, ..Follower::default() });
    for _ in 0..300 {
        let (mock, follower) = (&mocks[random.random_range(0..4)], &mut followers[random.random_range(0..2)]);
        match random.random_range(0..20) {
            0 => rig = Rig::start(&settings_for(&mocks)),
            1..=2 => mock.fail(),
            3..=6 => mock.inside().fault = None,
            7..=8 => drop(rig.page(&follower.cursor, follower.max_rows).await),
            9..=14 => mock.seal(random.random_range(0..40)),
            _ => drop(follower.pull(&rig).await),
        }
    }
    mocks.iter().for_each(|mock| mock.inside().fault = None);
    let sealed = Vec::from_iter(mocks.iter().map(|mock| mock.inside().windows.len()));
    for follower in &mut followers {
        follower.pull_until(&rig, sealed.iter().sum()).await;
        for (number, &count) in sealed.iter().enumerate() {
            assert_eq!(follower.sequences(&format!("p{number:02}")), Vec::from_iter(1..=count as u64));
        }
    }
}
