//! A probe with too many labels, another's boot id or a wrong clock costs no other server anything.

use std::ops::RangeInclusive;

use catchment_collector::export::documents;
use catchment_collector::pull::Taken;
use catchment_collector::store::events::EventFilter;
use catchment_collector::store::{DATABASE_FILE, KEY_FILE};
use catchment_collector::time::{self, DAY_S};
use catchment_protocol::page::{BootId, Page};
use catchment_protocol::window::Window;
use reqwest::{Method, StatusCode};

use crate::harness::{Fixture, MIDNIGHT, eventually, page, window};

const BOOT: BootId = BootId([1; 16]);

/// Windows a minute apart, each with so many queries.
fn run(sequences: RangeInclusive<u64>, queries: u64) -> Vec<Window> {
    let counted = |sequence| window(MIDNIGHT + sequence as i64 * 60).row("192.0.2.1", "a4", queries, &[]).0;
    sequences.map(|sequence| Window { sequence, ..counted(sequence) }).collect()
}

async fn take_at(fixture: &Fixture, location: &str, page: Page, now: i64) -> Taken {
    fixture.collector.puller.intake().take(&fixture.location(location).await, page, now).await.unwrap()
}

async fn take(fixture: &Fixture, location: &str, server: &str, windows: Vec<Window>) -> Taken {
    take_at(fixture, location, page(server, BOOT, windows), time::now()).await
}

async fn total(fixture: &Fixture, parameters: &str) -> u64 {
    fixture.traffic(parameters).await.rows.iter().map(|row| row.queries).sum()
}

/// The servers that events of a kind name, oldest first.
async fn named_in(fixture: &Fixture, kind: &str) -> Vec<String> {
    let filter = EventFilter { kind: Some(kind.into()), ..EventFilter::default() };
    let events = fixture.collector.store.events(&filter, 100).await.unwrap();
    events.into_iter().rev().filter_map(|event| event.server).collect()
}

#[tokio::test]
async fn labels_are_charged_to_their_server_and_cost_no_window() {
    let fixture = Fixture::new().await;
    for minute in 0..3 {
        let labels = (0..200).map(|number| format!("n{minute}-{number}x4"));
        let noisy = labels
            .fold(window(MIDNIGHT + 60 * minute), |window, label| window.row("192.0.2.1", &label, 1, &[]));
        assert_eq!(fixture.store("ams", "noisy", noisy).await.windows, 1);
    }
    let healthy = window(MIDNIGHT).row("192.0.2.1", "new4", 5, &[]).row("2001:db8::1", "other6", 7, &[]);
    fixture.store("ams", "healthy", healthy).await;

    assert_eq!((total(&fixture, "server=noisy").await, total(&fixture, "anycast=other4").await), (600, 88));
    assert_eq!((total(&fixture, "anycast=new4").await, total(&fixture, "anycast=other6").await), (5, 7));
    assert_eq!(named_in(&fixture, "labels_folded").await, ["noisy"]);
    let store = &fixture.collector.store;
    let last = store.part(store.part_ids(MIDNIGHT + 120, i64::MAX).await.unwrap()[0]).await.unwrap().unwrap();
    assert_eq!(last.decode().unwrap().facts.len(), 112 + 1);
}

#[tokio::test]
async fn a_clone_that_is_ahead_hides_none_of_the_healthy_probes_windows() {
    let fixture = Fixture::new().await;
    take(&fixture, "ams", "healthy", run(1..=3, 100)).await;
    take(&fixture, "nrt", "clone", run(1_000..=1_002, 1)).await;
    for last in 4..=6 {
        take(&fixture, "ams", "healthy", run(1..=last, 100)).await;
    }
    assert_eq!((total(&fixture, "server=healthy").await, total(&fixture, "server=clone").await), (600, 3));
    assert_eq!(named_in(&fixture, "boot_id_clash").await, ["healthy"]);

    assert_eq!(take(&fixture, "ams", "renamed", run(1..=7, 100)).await.windows, 1);
    assert_eq!(total(&fixture, "location=ams").await, 700);
}

#[tokio::test]
async fn clones_in_step_are_both_stored_under_document_ids_of_their_own() {
    let fixture = Fixture::new().await;
    let mut stack = page("one", BOOT, run(1..=2, 100));
    stack.servers.extend(page("two", BOOT, run(1..=2, 10)).servers);
    stack.servers.extend(page("one-again", BOOT, run(1..=2, 100)).servers);
    let elsewhere = take(&fixture, "nrt", "three", run(1..=2, 1));
    tokio::join!(take_at(&fixture, "ams", stack, time::now()), elsewhere);
    assert_eq!(total(&fixture, "").await, 222);

    let (store, mut ids) = (&fixture.collector.store, std::collections::HashSet::new());
    for id in store.part_ids(0, i64::MAX).await.unwrap() {
        let part = store.part(id).await.unwrap().unwrap().decode().unwrap();
        ids.insert(documents::of_part(&part).documents.remove(0).id);
    }
    assert_eq!((ids.len(), named_in(&fixture, "boot_id_clash").await.len()), (6, 2));
}

#[tokio::test]
async fn a_rename_repeats_nothing_of_a_long_ring_while_a_late_clone_is_stored() {
    let fixture = Fixture::new().await;
    take(&fixture, "ams", "first", run(1..=5, 1)).await;
    for (server, last) in [("second", 300), ("first", 301), ("third", 302)] {
        take(&fixture, "ams", server, run(1..=last, 1)).await;
    }
    assert_eq!(total(&fixture, "").await, 302);
    assert!(
        named_in(&fixture, "boot_id_clash").await.is_empty()
            && named_in(&fixture, "windows_expired").await.is_empty()
    );

    let from_an_old_snapshot = Window { sequence: 7, ..run(303..=303, 50).remove(0) };
    assert_eq!(take(&fixture, "nrt", "clone", vec![from_an_old_snapshot]).await.queries, 50);
}

#[tokio::test]
async fn what_format_1_stored_is_not_stored_again_under_any_name() {
    let fixture = Fixture::with(|settings| {
        let data = &settings.general.data;
        std::fs::create_dir(data).unwrap();
        let database = zstd::decode_all(&include_bytes!("formats/1/catchment.db.zst")[..]).unwrap();
        std::fs::write(data.join(DATABASE_FILE), database).unwrap();
        std::fs::write(data.join(KEY_FILE), include_bytes!("formats/1/secret.key")).unwrap();
    })
    .await;
    let store = &fixture.collector.store;
    let first = store.part(store.part_ids(0, i64::MAX).await.unwrap()[0]).await.unwrap().unwrap();
    let boot_id = first.decode().unwrap().summary.boot_id;
    for (server, last, new) in [("one", 1, 0), ("renamed", 2, 1), ("one", 3, 1)] {
        let taken = take_at(&fixture, "ams", page(server, boot_id, run(1..=last, 1)), time::now()).await;
        assert_eq!((taken.windows, taken.expired_windows), (new, 0), "{server}");
    }
}

#[tokio::test]
async fn windows_passed_over_while_the_collectors_clock_was_behind_are_read_again() {
    let (fixture, now) = (Fixture::new().await, MIDNIGHT + 600);
    let answer = |sequences| {
        let mut page = page("one", BOOT, run(sequences, 10));
        page.servers[0].probe.as_mut().unwrap().clock_ms = now * 1000;
        page
    };
    for sequences in [1..=2, 3..=3] {
        assert_eq!(take_at(&fixture, "ams", answer(sequences), now - 2 * DAY_S).await.windows, 0);
    }
    assert_eq!(named_in(&fixture, "windows_deferred").await, ["one"]);

    let fixture = fixture.reopen().await;
    let rewound = take_at(&fixture, "ams", answer(4..=4), now).await;
    assert!(rewound.more && rewound.cursor.is_empty());
    assert!(!take_at(&fixture, "ams", answer(1..=4), now).await.cursor.is_empty());
    assert_eq!((total(&fixture, "").await, named_in(&fixture, "windows_expired").await), (40, vec![]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn readers_that_never_read_a_large_answer_give_way_to_one_that_does() {
    let fixture = Fixture::new().await;
    let clients =
        (0..40_000u32).map(|number| std::net::Ipv4Addr::from_bits(0x0a00_0000 + number).to_string());
    fixture
        .store(
            "ams",
            "one",
            clients.fold(window(MIDNIGHT), |window, client| window.row(&client, "a4", 1, &[])),
        )
        .await;
    let running = fixture.run();
    let path = "api/v1/traffic?group_by=time,location,server,anycast,asn,country,region,client&limit=100000";
    let answered = async || {
        let response = running.request(Method::GET, path).send().await.unwrap();
        assert!([StatusCode::OK, StatusCode::SERVICE_UNAVAILABLE].contains(&response.status()));
        Some(response).filter(|response| response.status().is_success())
    };
    let mut unread = Vec::new();
    for _ in 0..5 {
        unread.push(eventually("a reader gets its turn", &answered).await);
    }
    assert!(unread.pop().unwrap().bytes().await.unwrap().len() > 8 << 20);
    let mut cut_off = 0;
    for response in unread {
        cut_off += usize::from(response.bytes().await.is_err());
    }
    assert_eq!(cut_off, 1);
    running.stop().await;
}
