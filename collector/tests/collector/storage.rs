//! Stored traffic gives the same answers whatever has been rolled up or has aged out.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use catchment_collector::query::{self, Question};
use catchment_collector::store::block::Family;
use catchment_collector::store::events::EventFilter;
use catchment_collector::store::{DATABASE_FILE, KEY_FILE, Retention, Store};
use catchment_collector::time::{self, DAY_S, HOUR_S, rfc3339};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::harness::{Fixture, MIDNIGHT, question, window};

const KEYS: [&str; 9] =
    ["location", "server", "anycast", "ip_version", "asn", "country", "subregion", "region", "client"];

/// Every row that was stored, as its start, its keys in JSON and its queries.
type Ledger = Vec<(i64, Value, u64)>;

async fn store_at_random(fixture: &Fixture, random: &mut ChaCha8Rng, ledger: &mut Ledger) {
    let networks = [
        ("192.0.2.", 4, 64_500, Some(("NL", "Western Europe", "Europe"))),
        ("203.0.113.", 4, 64_502, Some(("JP", "Eastern Asia", "Asia"))),
        ("2001:db8::", 6, 64_503, Some(("DE", "Western Europe", "Europe"))),
        ("10.0.0.", 4, -1, None),
    ];
    let start = MIDNIGHT + random.random_range(0..3) * 17 * HOUR_S + random.random_range(0..90) * 60;
    let (location, server) = *[("ams", "one"), ("ams", "two"), ("nrt", "one")].choose(random).unwrap();
    let mut window = window(start);
    for (prefix, ip_version, asn, place) in networks {
        let (client, queries) =
            (format!("{prefix}{}", random.random_range(1..5)), random.random_range(1..1_000));
        let anycast = format!("{}{ip_version}", ["a", "b"].choose(random).unwrap());
        window = window.row(&client, &anycast, queries, &[]);
        let (country, subregion, region) = (place.map(|p| p.0), place.map(|p| p.1), place.map(|p| p.2));
        let keys = json!({"location": location, "server": server, "anycast": anycast, "ip_version": ip_version,
            "asn": asn, "country": country, "subregion": subregion, "region": region, "client": client});
        ledger.push((start, keys, queries));
    }
    fixture.store(location, server, window).await;
}

async fn check_at_random(fixture: &Fixture, random: &mut ChaCha8Rng, ledger: &Ledger) {
    let from = MIDNIGHT + [0, 0, 17 * HOUR_S].choose(random).unwrap() + random.random_range(-30..70) * 60;
    let to = from + [20, 70, 17 * 60, 34 * 60, 50 * 60].choose(random).unwrap() * 60;
    let count = random.random_range(0..4);
    let group_by: Vec<_> = KEYS.choose_multiple(random, count).copied().collect();
    let step_s = *[None, Some(60), Some(300), Some(3_600), Some(86_400)].choose(random).unwrap();
    let filter = KEYS
        .choose(random)
        .filter(|_| random.random())
        .map(|&key| (key, ledger.choose(random).unwrap().1[key].clone()));

    // Two locations have a server of this name.
    let named = |keys: &Value| {
        let location = (group_by.contains(&"server") && keys["server"] == "one").then_some(&"location");
        Vec::from_iter(group_by.iter().chain(location).map(|key| keys[key].clone()))
    };
    let mut expected = BTreeMap::<String, u64>::new();
    for (start, keys, queries) in ledger.iter().filter(|(start, ..)| (from..to).contains(start)) {
        if filter.as_ref().is_none_or(|(key, value)| keys[key] == *value) {
            let time = step_s.map(|step_s| rfc3339(time::floor(*start, step_s)));
            *expected.entry(json!([time, named(keys)]).to_string()).or_default() += queries;
        }
    }
    let mut parameters =
        format!("limit=9999&from={}&to={}&group_by={}", rfc3339(from), rfc3339(to), group_by.join(","));
    parameters.extend(step_s.map(|step_s| format!(",time&step={step_s}")));
    parameters.extend(filter.map(|(key, value)| {
        format!("&{key}={}", value.to_string().replace('"', "").replace("null", "unknown"))
    }));
    let rows = fixture.traffic(&parameters).await.rows;
    let actual = rows.iter().map(|row| {
        let keys = json!(row);
        (json!([keys["time"], named(&keys)]).to_string(), row.queries)
    });
    assert_eq!((BTreeMap::from_iter(actual), rows.len()), (expected.clone(), expected.len()), "{parameters}");
}

#[tokio::test]
async fn any_question_matches_a_plain_sum_while_late_windows_arrive_and_roll_up() {
    let fixture = Fixture::new().await;
    let (mut random, mut ledger) = (ChaCha8Rng::seed_from_u64(7), Ledger::new());
    for round in 0..12 {
        for _ in 0..8 {
            store_at_random(&fixture, &mut random, &mut ledger).await;
        }
        if round % 3 != 0 {
            fixture.collector.store.roll_up(MIDNIGHT + round * 5 * HOUR_S).await.unwrap();
        }
        for _ in 0..25 {
            check_at_random(&fixture, &mut random, &ledger).await;
        }
    }
}

#[tokio::test]
async fn rtt_figures_match_a_hand_calculation_and_estimates_survive_a_restart() {
    let fixture = Fixture::new().await;
    let first = window(MIDNIGHT)
        .row("192.0.2.1", "a4", 60, &[10, 30])
        .row("192.0.2.2", "a4", 25, &[])
        .row("198.51.100.1", "a4", 15, &[200])
        .row("203.0.113.1", "a4", 100, &[]);
    fixture.store("ams", "one", first).await;
    let row = fixture.traffic("percentiles=true").await.rows.remove(0);
    // 85 queries at 20 ms, 15 at 200 ms, and 100 without an estimate.
    assert_eq!((row.rtt_samples, row.rtt_mean_ms), (3, Some(80.0)));
    assert_eq!((row.rtt_weighted_ms, row.rtt_coverage), (Some(47.0), 0.5));
    assert_eq!((row.rtt_p50_ms, row.rtt_p90_ms), (Some(Some(20.0)), Some(Some(200.0))));
    let unmeasured = fixture.traffic("country=jp").await.rows.remove(0);
    assert_eq!(
        (unmeasured.rtt_mean_ms, unmeasured.rtt_weighted_ms, unmeasured.rtt_coverage),
        (None, None, 0.0)
    );

    let fixture = fixture.reopen().await;
    fixture.store("ams", "two", window(MIDNIGHT + HOUR_S).row("198.51.100.1", "a4", 7, &[])).await;
    fixture.collector.store.roll_up(time::now()).await.unwrap();
    let later = fixture.traffic("time=2026-01-01T01:00:00Z").await.rows.remove(0);
    assert_eq!((later.rtt_mean_ms, later.rtt_weighted_ms, later.rtt_coverage), (None, Some(200.0), 1.0));
}

async fn two_old_windows() -> Fixture {
    let fixture = Fixture::new().await;
    for (start, queries) in [(MIDNIGHT + 5 * 60, 3), (MIDNIGHT + 65 * 60, 4)] {
        let mut window = window(start).row("192.0.2.1", "a4", queries, &[]);
        window.0.stats.qtypes.insert(28, queries);
        fixture.store("ams", "one", window).await;
    }
    fixture.collector.store.roll_up(time::now()).await.unwrap();
    fixture
}

#[tokio::test]
async fn totals_outlast_detail_and_the_answer_says_what_has_aged_out() {
    let fixture = two_old_windows().await;
    let store = &fixture.collector.store;
    let age =
        async |days| store.delete_aged(&Retention::default(), time::now() + days * DAY_S + 60).await.unwrap();
    let ask = async |parameters| {
        let answer = fixture.traffic(parameters).await;
        let rows = Vec::from_iter(answer.rows.iter().map(|row| (row.client.clone().flatten(), row.queries)));
        (rows, answer.step_s, answer.client_detail_aged_out)
    };
    let client = || Some("192.0.2.1".to_owned());

    age(0).await;
    assert_eq!(ask("group_by=time,client").await, (vec![(client(), 3), (client(), 4)], Some(60), false));
    age(1).await;
    assert!(store.part_ids(0, i64::MAX).await.unwrap().is_empty());
    assert_eq!(ask("group_by=time,client").await, (vec![(client(), 3), (client(), 4)], Some(3_600), false));
    assert_eq!(ask("group_by=time").await, (vec![(None, 3), (None, 4)], Some(60), false));
    age(7).await;
    assert_eq!(ask("group_by=client").await, (vec![(None, 7)], None, true));
    let widened = fixture.traffic("from=2026-01-01T00:30:00Z").await;
    assert_eq!((widened.from.timestamp(), widened.rows[0].queries, widened.notes.len()), (MIDNIGHT, 7, 1));
    age(92).await;
    assert_eq!(ask("group_by=time&asn=64500").await, (vec![(None, 7)], Some(DAY_S), false));
    let qtypes = query::tallies(store, Family::Qtypes, &[], &Question::default()).await.unwrap().rows;
    assert_eq!(Vec::from_iter(qtypes.iter().map(|row| (row.label.as_str(), row.count))), [("28", 7)]);
    age(1_830).await;
    assert_eq!(store.extent().await.unwrap(), None);
}

#[tokio::test]
async fn the_disk_cap_takes_detail_and_leaves_totals_and_an_event() {
    let fixture = two_old_windows().await;
    let store = &fixture.collector.store;
    store.enforce_cap(ByteSize::gib(1), time::now()).await.unwrap();
    assert!(!fixture.traffic("group_by=client").await.client_detail_aged_out);
    store.enforce_cap(ByteSize::b(1), time::now()).await.unwrap();
    let answer = fixture.traffic("group_by=client").await;
    assert_eq!((answer.rows[0].queries, answer.client_detail_aged_out), (7, true));
    let events = store.events(&EventFilter::default(), 10).await.unwrap();
    assert!(events.iter().any(|event| event.kind == "disk_cap" && event.message.contains("2026-01-01")));
}

#[tokio::test]
async fn clients_stored_after_their_day_has_aged_are_shown() {
    let fixture = two_old_windows().await;
    let retention = Retention { window_days: 0, client_days: 0, ..Retention::default() };
    fixture.collector.store.delete_aged(&retention, time::now() + 60).await.unwrap();
    fixture.store("ams", "one", window(MIDNIGHT + 5 * HOUR_S).row("192.0.2.9", "a4", 2, &[])).await;
    let rows = fixture.traffic("group_by=client").await.rows.into_iter();
    assert_eq!(
        Vec::from_iter(rows.map(|row| (row.client.flatten(), row.queries))),
        [(None, 7), (Some("192.0.2.9".into()), 2)]
    );
    assert_eq!(fixture.traffic("client=192.0.2.9/32").await.rows[0].queries, 2);
    assert_eq!(fixture.traffic("group_by=server&asn=-1").await.rows, []);
}

#[tokio::test]
async fn a_clock_that_is_far_ahead_spoils_neither_the_range_nor_the_estimates() {
    let fixture = Fixture::new().await;
    let now = time::floor(time::now(), 60);
    for start in [now + 365 * DAY_S, now + 2 * HOUR_S, now + 3 * HOUR_S] {
        fixture.store("ams", "one", window(start).row("192.0.2.1", "a4", 1, &[500])).await;
    }
    fixture.store("ams", "one", window(now - 60).row("192.0.2.1", "a4", 1, &[10])).await;
    fixture.store("ams", "one", window(now).row("192.0.2.1", "a4", 1, &[])).await;
    let rows = fixture.traffic("group_by=time").await.rows;
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row.rtt_weighted_ms)),
        [Some(10.0), Some(10.0), None, None]
    );
}

#[tokio::test]
async fn a_flood_is_folded_by_network_before_it_is_stored() {
    let fixture = Fixture::with(|settings| settings.storage.max_rows_per_window = 100).await;
    let flood = (0..250)
        .fold(window(MIDNIGHT), |window, host| window.row(&format!("198.51.100.{host}"), "a4", 1, &[]));
    fixture.store("ams", "one", flood.row("192.0.2.1", "a4", 40, &[])).await;
    let rows = fixture.traffic("group_by=client,asn").await.rows;
    let rows = Vec::from_iter(rows.into_iter().map(|row| (row.client.flatten(), row.as_name, row.queries)));
    assert_eq!(
        rows,
        [
            (None, Some("Example America".into()), 250),
            (Some("192.0.2.1".into()), Some("Example Europe".into()), 40)
        ]
    );
    let sketch = fixture.collector.store.client_sketch(MIDNIGHT).await.unwrap().unwrap();
    assert!(sketch.estimate().abs_diff(251) <= 5);
}

#[tokio::test]
async fn pages_of_many_clients_join_up_without_a_gap_or_a_repeat() {
    const CLIENTS: u64 = 420_000;
    let fixture = Fixture::with(|settings| settings.storage.max_rows_per_window = 1_000_000).await;
    let client = |number: u64| std::net::Ipv4Addr::from_bits(0x0a00_0000 + number as u32 * 37).to_string();
    fixture
        .store(
            "ams",
            "one",
            (1..=CLIENTS).fold(window(MIDNIGHT), |window, n| window.row(&client(n), "a4", n, &[])),
        )
        .await;
    fixture.collector.store.roll_up(MIDNIGHT).await.unwrap();
    fixture.store("ams", "two", window(MIDNIGHT).row(&client(1), "a4", CLIENTS, &[])).await;

    let first = fixture.traffic("group_by=client&limit=2").await;
    assert_eq!((first.total_rows, first.next_offset), (CLIENTS as usize, Some(2)));
    let rows = first.rows.into_iter().chain(fixture.traffic("group_by=client&limit=2&offset=2").await.rows);
    let expected =
        [(1, CLIENTS + 1), (CLIENTS, CLIENTS), (CLIENTS - 1, CLIENTS - 1), (CLIENTS - 2, CLIENTS - 2)];
    assert_eq!(
        Vec::from_iter(rows.map(|row| (row.client.flatten().unwrap(), row.queries))),
        expected.map(|(n, queries)| (client(n), queries))
    );
}

#[tokio::test]
async fn a_backup_taken_while_running_opens_with_its_key_alone() {
    let fixture = two_old_windows().await;
    let running = fixture.run();
    let request = running.request(reqwest::Method::GET, "api/v1/traffic");
    let served: Value = request.send().await.unwrap().json().await.unwrap();
    assert_eq!(served["rows"][0]["queries"], 7);
    let copy = fixture.folder.path().join("copy");
    std::fs::create_dir(&copy).unwrap();
    fixture.collector.store.backup(&copy.join(DATABASE_FILE)).await.unwrap();
    assert!(fixture.collector.store.backup(&copy.join(DATABASE_FILE)).await.is_err());
    running.stop().await;

    assert!(Store::open(&copy, None).await.err().unwrap().to_string().contains("is missing"));
    let key = fixture.collector.settings.general.data.join(KEY_FILE);
    let restored = Store::open(&copy, Some(&key)).await.unwrap();
    assert_eq!(query::traffic(&restored, &question("")).await.unwrap().rows[0].queries, 7);
}
