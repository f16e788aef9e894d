//! Every route gives what a plain sum does, and says what it does not know.

use std::collections::BTreeMap;

use catchment_collector::store::events::EventFilter;
use catchment_collector::time::{self, HOUR_S, rfc3339};
use catchment_protocol::window::{Sample, Transport};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::Api;
use crate::harness::{Fixture, MIDNIGHT, answered, exchange, window};

/// A route, its keys and its figures.
const ROUTES: [(&str, &str, &str); 5] = [
    (
        "traffic",
        "location,server,anycast,asn,country,client,prefix",
        "queries,responses,nxdomain,servfail,refused,truncated,response_bytes",
    ),
    (
        "zones",
        "location,server,anycast,ip_version,zone,transport",
        "queries,responses,response_bytes,timed_responses,response_time_sum_us",
    ),
    ("zones", "qtype,location,zone,transport", "queries"),
    ("zones", "rcode,server,zone,anycast", "responses"),
    (
        "breakdown",
        "location,server,anycast,asn,country,prefix,zone,domain,name,transport,qtype,rcode,response_size,cookie",
        "queries,response_bytes",
    ),
];

/// Every exchange that was stored, with its window's start, and all its keys and figures.
type Ledger = Vec<(i64, Value)>;

async fn store_at_random(fixture: &Fixture, random: &mut ChaCha8Rng, ledger: &mut Ledger) {
    let start = MIDNIGHT + random.random_range(0..2) * 23 * HOUR_S + random.random_range(0..4) * 21 * 60;
    let (location, server) = *[("ams", "one"), ("ams", "two"), ("nrt", "three")].choose(random).unwrap();
    let networks = [
        ("192.0.2.", "192.0.2.0/24", 64_500, "NL"),
        ("203.0.113.", "203.0.113.0/24", 64_502, "JP"),
        ("2001:db8::", "2001:db8::/48", 64_503, "DE"),
    ];
    let names = [
        ("a.one.example.", "example.", "one.example."),
        ("b.one.example.", "example.", "one.example."),
        ("a.two.co.example.", "co.example.", "two.co.example."),
        ("a.b.invalid.", "other", "b.invalid."),
    ];
    let mut exchanges = Vec::new();
    for _ in 0..12 {
        let ((hosts, prefix, asn, country), (name, zone, domain)) =
            (networks.choose(random).unwrap(), names.choose(random).unwrap());
        let (client, count) = (format!("{hosts}{}", random.random_range(1..4)), random.random_range(1..500));
        let rcode = *[Some(0), Some(0), Some(2), Some(3), Some(5), None].choose(random).unwrap();
        let mut one = exchange(&client, name, *[1, 28, 999].choose(random).unwrap(), rcode, count);
        one.transport = *[Transport::Udp, Transport::Tcp].choose(random).unwrap();
        one.query.has_cookie = random.random();
        if let Some(response) = &mut one.response {
            (response.bytes, response.time_us) =
                (random.random_range(1..4) * 300, random.random_range(0..90_000));
            response.flags |= random.random::<u16>() & 0x0200;
        }
        let (response, ip_version) = (one.response.unwrap_or_default(), 4 + 2 * one.anycast);
        let when = |holds: bool| if holds { count } else { 0 };
        let entry = json!({"location": location, "server": server, "anycast": format!("a{ip_version}"),
            "ip_version": ip_version, "asn": asn, "country": country, "client": client, "prefix": prefix,
            "zone": zone, "domain": domain, "name": name, "transport": one.transport.name(), "qtype": one.qtype,
            "rcode": rcode, "response_size": rcode.map(|_| response.bytes), "cookie": one.query.has_cookie,
            "queries": count, "responses": when(rcode.is_some()), "timed_responses": when(rcode.is_some()),
            "nxdomain": when(rcode == Some(3)), "servfail": when(rcode == Some(2)), "refused": when(rcode == Some(5)),
            "truncated": when(response.is_truncated()), "response_bytes": count * u64::from(response.bytes),
            "response_time_sum_us": count * u64::from(response.time_us)});
        ledger.push((start, entry));
        exchanges.push(one);
    }
    let mut window = answered(start, &exchanges);
    // RTT samples put the rows of one network into several bands.
    for row in window.window.rows.iter_mut().filter(|_| random.random_ratio(1, 2)).collect::<Vec<_>>() {
        row.counts.rtt = catchment_protocol::window::Rtt::sample(random.random_range(1_000..90_000));
    }
    assert_eq!(fixture.store_answered(location, server, window).await.windows, 1);
}

async fn check_at_random(api: &Api, random: &mut ChaCha8Rng, ledger: &Ledger) {
    let (route, keys, figures) = *ROUTES.choose(random).unwrap();
    let (keys, figures) = (Vec::from_iter(keys.split(',')), Vec::from_iter(figures.split(',')));
    let count = random.random_range(0..4);
    let mut group_by = Vec::from_iter(keys.choose_multiple(random, count).copied());
    group_by.extend((figures.len() == 1 && !group_by.contains(&keys[0])).then_some(keys[0]));
    let counted = Vec::from_iter(ledger.iter().filter(|(_, entry)| entry[figures[0]] != 0));
    let filter = keys.choose(random).filter(|_| random.random());
    let filter = filter.map(|&key| (key, counted.choose(random).unwrap().1[key].clone()));
    let from = MIDNIGHT + [0, 0, 60, 23 * HOUR_S].choose(random).unwrap();
    let to = from + [30, 70, 24 * 60, 48 * 60].choose(random).unwrap() * 60;
    let (step_s, sort) =
        (*[None, None, Some(60), Some(HOUR_S)].choose(random).unwrap(), figures.choose(random).unwrap());

    let mut expected = BTreeMap::<String, Vec<u64>>::new();
    for (start, entry) in counted.into_iter().filter(|(start, _)| (from..to).contains(start)) {
        if filter.as_ref().is_none_or(|(key, value)| entry[key] == *value) {
            let time = step_s.map(|step_s| rfc3339(time::floor(*start, step_s)));
            let group = json!([time, Vec::from_iter(group_by.iter().map(|key| &entry[key]))]).to_string();
            let sums = expected.entry(group).or_insert(vec![0; figures.len()]);
            sums.iter_mut().zip(&figures).for_each(|(sum, figure)| *sum += entry[figure].as_u64().unwrap());
        }
    }
    let mut path = format!(
        "{route}?from={}&to={}&sort={sort}&group_by={}",
        rfc3339(from),
        rfc3339(to),
        group_by.join(",")
    );
    path.extend(step_s.map(|step_s| format!(",time&step={step_s}")));
    path.extend(filter.map(|(key, value)| {
        format!("&{key}={}", value.to_string().replace('"', "").replace("null", "none"))
    }));
    path.extend((route == "traffic" && random.random()).then_some("&percentiles=true"));
    let answer = api.get(&path).await;
    let rows = answer["rows"].as_array().unwrap();
    let actual = rows.iter().map(|row| {
        let group = json!([row["time"], Vec::from_iter(group_by.iter().map(|key| &row[key]))]).to_string();
        (group, Vec::from_iter(figures.iter().map(|figure| row[figure].as_u64().unwrap())))
    });
    assert_eq!((BTreeMap::from_iter(actual), rows.len()), (expected.clone(), expected.len()), "{path}");
    assert!(rows.is_sorted_by_key(|row| (row["time"].as_str(), -row[sort].as_i64().unwrap())), "{path}");
    assert_eq!(
        (&answer["notes"], &answer["approximate"]),
        (&json!([]), &json!(route == "breakdown")),
        "{path}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn any_question_matches_a_plain_sum_while_late_windows_arrive_and_roll_up() {
    let fixture = Fixture::new().await;
    let (api, mut random, mut ledger) = (Api::of(&fixture), ChaCha8Rng::seed_from_u64(7), Ledger::new());
    for round in 0..9 {
        for _ in 0..5 {
            store_at_random(&fixture, &mut random, &mut ledger).await;
        }
        if round % 3 != 0 {
            fixture.collector.store.roll_up(MIDNIGHT + round * 7 * HOUR_S).await.unwrap();
        }
        for _ in 0..25 {
            check_at_random(&api, &mut random, &ledger).await;
        }
    }
}

fn nxdomains(count: u64) -> [Sample; 1] {
    [exchange("192.0.2.1", "a.example.", 1, Some(3), count)]
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_probe_did_not_count_is_null_with_a_note_and_never_zero() {
    let fixture = Fixture::new().await;
    let api = Api::of(&fixture);
    fixture.store_answered("ams", "new", answered(MIDNIGHT, &nxdomains(30))).await;
    fixture.store("ams", "old", window(MIDNIGHT).row("192.0.2.1", "a4", 20, &[])).await;
    let mut blind = answered(MIDNIGHT, &[exchange("203.0.113.1", "a.co.example.", 1, None, 10)]);
    blind.answers.as_mut().unwrap().responses_unseen = true;
    fixture.store_answered("nrt", "blind", blind).await;
    for _ in 0..2 {
        let by_server = api.rows("traffic?group_by=server", "server,queries,responses,nxdomain").await;
        assert_eq!(
            by_server,
            json!([["new", 30, 30, 30], ["old", 20, null, null], ["blind", 10, null, null]])
        );
        assert_eq!(api.rows("traffic?asn=64500", "queries,response_bytes").await, json!([[50, null]]));
        assert!(api.notes("traffic").await.contains("no figures of responses"));

        let zones = api.rows("zones?group_by=zone", "zone,queries,responses,response_time_mean_ms").await;
        assert_eq!(zones, json!([["example.", 30, 30, 0.08], ["co.example.", 10, null, null]]));
        let codes = api.rows("breakdown?group_by=rcode", "rcode,rcode_name,queries,response_bytes").await;
        assert_eq!(codes, json!([[3, "NXDOMAIN", 30, 3_000], [null, "unknown", 10, null]]));
        assert_eq!(api.rows("breakdown?rcode=none", "queries").await, json!([]));
        for (route, lack) in [("zones", "zones"), ("breakdown", "samples"), ("samples", "samples")] {
            let notes = api.notes(route).await;
            assert!(
                notes.contains(&format!("1 of 3 windows have no {lack}")) && notes.contains("no responses"),
                "{notes}"
            );
        }
        for route in ["traffic", "zones", "breakdown", "samples"] {
            assert_eq!(api.notes(&format!("{route}?server=new")).await, "[]", "{route}");
        }
        fixture.collector.store.roll_up(time::now()).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_window_whose_answers_do_not_add_up_is_refused_and_the_next_is_stored() {
    let fixture = Fixture::new().await;
    let mut wrong = answered(MIDNIGHT, &nxdomains(30));
    wrong.answers.as_mut().unwrap().rows[0].responses = 31;
    assert_eq!(fixture.store_answered("ams", "one", wrong).await.refused_windows, 1);
    fixture.store_answered("ams", "one", answered(MIDNIGHT + 60, &nxdomains(7))).await;
    assert_eq!(Api::of(&fixture).rows("traffic", "queries,nxdomain").await, json!([[7, 7]]));
    let events = fixture.collector.store.events(&EventFilter::default(), 10).await.unwrap();
    assert!(
        events.iter().any(|event| event.kind == "window_refused" && event.message.contains("sum of answers"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_fold_with_their_queries_and_a_sample_may_name_an_anycast_that_no_row_has() {
    let fixture = Fixture::with(|settings| settings.storage.max_rows_per_window = 100).await;
    let flood = (0..250).map(|host| exchange(&format!("198.51.100.{host}"), "a.example.", 255, Some(5), 1));
    let mut window = answered(MIDNIGHT, &Vec::from_iter(flood.chain(nxdomains(40))));
    let late = exchange("2001:db8::1", "late.example.", 1, None, 1);
    window.answers.as_mut().unwrap().samples.as_mut().unwrap().push(late);
    fixture.store_answered("ams", "one", window).await;
    let api = Api::of(&fixture);
    let rows = api.rows("traffic?group_by=client,asn", "client,asn,refused,nxdomain,response_bytes").await;
    assert_eq!(rows, json!([[null, 64_501, 250, 0, 25_000], ["192.0.2.1", 64_500, 0, 40, 4_000]]));
    assert_eq!(api.rows("samples?rcode=none", "anycast,as_name").await, json!([["a6", "Example Six"]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_zone_says_when_some_of_it_may_be_in_the_folded_row() {
    let fixture = Fixture::new().await;
    let mut window = answered(MIDNIGHT, &nxdomains(3));
    window.answers.as_mut().unwrap().zones[0].zone = "folded".into();
    fixture.store_answered("ams", "one", window).await;
    fixture.store_answered("nrt", "two", answered(MIDNIGHT, &nxdomains(4))).await;
    fixture.collector.store.roll_up(time::now()).await.unwrap();
    let api = Api::of(&fixture);
    for (parameters, is_noted) in [
        ("zone=example", true),
        ("zone=example&location=ams", true),
        ("zone=example&location=nrt", false),
        ("", false),
    ] {
        assert_eq!(
            api.notes(&format!("zones?{parameters}")).await.contains("too low"),
            is_noted,
            "{parameters}"
        );
    }
}
