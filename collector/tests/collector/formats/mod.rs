//! Data that any release stored opens whole. Each folder here is a backup that one stored format gave.

use std::path::Path;

use catchment_collector::query::{self, Question};
use catchment_collector::store::block::Family;
use catchment_collector::store::fleet::{LocationLink, LocationSecrets};
use catchment_collector::store::{DATABASE_FILE, KEY_FILE};
use catchment_collector::time::{self, DAY_S};
use serde_json::json;

use crate::answers::Api;
use crate::harness::{Fixture, MIDNIGHT, answered, exchange, window};

const FOLDERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/collector/formats");
const PACKED_FILE: &str = "catchment.db.zst";
const LOCATION_TOKEN: &str = "a-token-that-was-stored-encrypted";
/// Format 1 has nothing from this day on.
const ANSWERED_FROM: i64 = MIDNIGHT + DAY_S;

#[tokio::test]
#[ignore = "run it once for a new format, with FORMAT set to its number"]
async fn write_the_present_format() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    let mut first = window(MIDNIGHT).row("192.0.2.1", "a4", 30, &[10, 30]).row("2001:db8::1", "a6", 10, &[]);
    first.0.stats.qtypes.insert(28, 40);
    fixture.store("ams", "one", first).await;
    // One window with answers is in every rollup, and one is in none.
    for start in [ANSWERED_FROM, ANSWERED_FROM + 60] {
        store.roll_up(start + 2 * DAY_S).await.unwrap();
        let exchanges = [
            exchange("203.0.113.1", "a.one.example.", 28, Some(0), 100),
            exchange("2001:db8::2", "b.two.co.example.", 1, Some(3), 20),
        ];
        fixture.store_answered("ams", "one", answered(start, &exchanges)).await;
    }
    fixture.store("ams", "two", window(MIDNIGHT + 60).row("192.0.2.0/24", "a4", 2, &[])).await;
    let secrets = LocationSecrets { token: Some(LOCATION_TOKEN.into()), ..LocationSecrets::default() };
    store.put_location("nrt", &LocationLink::default(), &secrets).await.unwrap();

    let (backup, folder) =
        (fixture.folder.path().join("backup"), Path::new(FOLDERS).join(std::env::var("FORMAT").unwrap()));
    store.backup(&backup).await.unwrap();
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(
        folder.join(PACKED_FILE),
        zstd::bulk::compress(&std::fs::read(backup).unwrap(), 19).unwrap(),
    )
    .unwrap();
    std::fs::copy(fixture.collector.settings.general.data.join(KEY_FILE), folder.join(KEY_FILE)).unwrap();
}

#[tokio::test]
async fn every_stored_format_opens_whole_and_takes_more() {
    let folders = std::fs::read_dir(FOLDERS).unwrap().map(|entry| entry.unwrap().path());
    let folders = Vec::from_iter(folders.filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    for folder in folders {
        let fixture = Fixture::with(|settings| {
            let (data, packed) = (&settings.general.data, std::fs::read(folder.join(PACKED_FILE)).unwrap());
            std::fs::create_dir(data).unwrap();
            std::fs::write(data.join(DATABASE_FILE), zstd::decode_all(&packed[..]).unwrap()).unwrap();
            std::fs::copy(folder.join(KEY_FILE), data.join(KEY_FILE)).unwrap();
        })
        .await;
        let store = &fixture.collector.store;
        assert_eq!(store.location(2).await.unwrap().unwrap().secrets.token, Some(LOCATION_TOKEN.into()));
        let first_part = store.part(store.part_ids(0, i64::MAX).await.unwrap()[0]).await.unwrap().unwrap();
        assert_eq!(first_part.decode().unwrap().as_names[&64_500], "Example Europe");

        fixture.store("ams", "one", window(MIDNIGHT + 120).row("192.0.2.1", "a4", 5, &[])).await;
        store.roll_up(time::now()).await.unwrap();
        let rows = fixture.traffic("group_by=client,asn,server&to=2026-01-02").await.rows.into_iter();
        let rows =
            Vec::from_iter(rows.map(|row| (row.client.flatten().unwrap(), row.queries, row.rtt_weighted_ms)));
        let expected =
            [("192.0.2.1", 35, Some(20.0)), ("2001:db8::1", 10, None), ("192.0.2.0/24", 2, Some(20.0))];
        assert_eq!(rows, expected.map(|(client, queries, rtt_ms)| (client.to_owned(), queries, rtt_ms)));
        for key in ["server", "country", "asn", "asn,anycast"] {
            let rows = fixture.traffic(&format!("group_by={key}&to=2026-01-02")).await.rows;
            assert_eq!(rows.iter().map(|row| row.queries).sum::<u64>(), 47, "{key} in {}", folder.display());
        }
        let qtypes = query::tallies(store, Family::Qtypes, &["28"], &Question::between(0, ANSWERED_FROM))
            .await
            .unwrap();
        assert_eq!(qtypes.rows[0].count, 40);
        assert_answers(&fixture, !folder.ends_with("1")).await;
    }
}

async fn assert_answers(fixture: &Fixture, has_answers: bool) {
    let api = Api::of(fixture);
    assert_eq!(api.rows("traffic?to=2026-01-02", "queries,responses").await, json!([[47, null]]));
    for route in ["traffic", "zones", "breakdown"] {
        assert!(api.notes(&format!("{route}?to=2026-01-02")).await.contains("earlier release"), "{route}");
    }
    for (question, columns, rows) in [
        ("traffic?group_by=client", "client,nxdomain", json!([["203.0.113.1", 0], ["2001:db8::2", 40]])),
        (
            "zones?group_by=zone",
            "zone,response_time_sum_us",
            json!([["example.", 16_000], ["co.example.", 3_200]]),
        ),
        (
            "breakdown?group_by=domain",
            "domain,queries",
            json!([["one.example.", 200], ["two.co.example.", 40]]),
        ),
    ] {
        let read = api.rows(&format!("{question}&from=2026-01-02"), columns).await;
        assert_eq!(read, if has_answers { rows } else { json!([]) }, "{question}");
    }
    let store = &fixture.collector.store;
    for id in store.part_ids(0, i64::MAX).await.unwrap() {
        let part = store.part(id).await.unwrap().unwrap().decode().unwrap();
        let queries: u64 = part.facts.iter().map(|fact| fact.sums.counts.queries).sum();
        assert_eq!(queries, part.summary.stats.queries.total());
    }
}
