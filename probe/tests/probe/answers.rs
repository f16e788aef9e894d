//! What each client was sent, and how long that took.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use catchment_probe::frames::{Query, udp};
use reqwest::Method;
use serde_json::{Value, json};

use crate::reader::Reader;
use crate::trace::{START, Trace, at, client, query, server};

fn response(rcode: u16) -> Vec<u8> {
    Query::new("www.example", 1).response(rcode)
}

fn numbered(n: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0xf000_0000 + n.wrapping_mul(2_654_435_761) % (1 << 27)), 1024).into()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

#[test]
fn a_busy_client_keeps_exact_answers_beyond_what_a_row_holds() {
    let (mut trace, mut large) = (Trace::new(), response(0));
    large[2] |= 2;
    large.resize(60_000, 0);
    trace.snap_len = 100;
    for n in 0..40_000 {
        trace.add(&udp(client(), server(), &query()));
        trace.add(&udp(
            server(),
            client(),
            &if n % 100 == 0 { large.clone() } else { response([3, 2, 5, 3][n % 4]) },
        ));
    }
    let expected = json!({"queries": 40_000, "rtt_samples": 0, "rtt_sum_us": 0, "responses": 40_000,
        "nxdomain": 19_600, "servfail": 10_000, "refused": 10_000, "truncated": 400,
        "response_bytes": 400 * 60_000 + 39_600 * response(3).len()});
    assert_eq!(trace.read_json(&[])["clients"], json!({"192.0.2.7": expected}));
}

#[test]
fn answers_fold_with_their_rows() {
    let mut trace = Trace::new();
    for n in 0..100_000 {
        let from = numbered(n);
        trace.add(&udp(from, server(), &query())).add(&udp(server(), from, &response(3)));
    }
    let counted = trace.read_json(&["--memory=32MiB"]);
    assert_eq!([&counted["nxdomain"], &counted["timed_responses"]], [100_000; 2]);
    assert!(number(&counted["overflow_queries"]) > 60_000);
    for list in ["clients", "prefixes"] {
        let rows = counted[list].as_object().unwrap();
        assert!(!rows.is_empty() && rows.values().all(|row| row["queries"] == row["nxdomain"]), "{list}");
    }
}

#[test]
fn a_response_is_matched_by_addresses_ports_and_id_with_the_newest_query_of_the_last_ten_seconds() {
    let timed = |wait_ms: u64, from: &str, to: &str, id: u8| {
        let (mut trace, mut answer) = (Trace::new(), response(0));
        answer[1] = id;
        trace.add(&udp(client(), server(), &query())).wait_ms(500).add(&udp(client(), server(), &query()));
        let counted =
            trace.wait_ms(wait_ms).add(&udp(at(from), at(to), &answer)).read_json(&["--dns-port=53,54"]);
        (number(&counted["timed_responses"]), number(&counted["response_time_sum_us"]))
    };
    let (from, to) = ("203.0.113.1:53", "192.0.2.7:4000");
    assert_eq!(timed(10_000, from, to, 0), (1, 10_000_000));
    let others =
        [("203.0.113.2:53", to), ("203.0.113.1:54", to), (from, "192.0.2.8:4000"), (from, "192.0.2.7:4001")];
    others.into_iter().for_each(|(from, to)| assert_eq!(timed(1, from, to, 0), (0, 0)));
    assert_eq!([timed(1, from, to, 1), timed(10_001, from, to, 0)], [(0, 0); 2]);
}

#[test]
fn short_of_room_slow_answers_keep_their_share_of_the_mean() {
    let (mut trace, answer) = (Trace::new(), response(0));
    // Every other query is answered 30,000 queries later, which is 1.5 s.
    for n in 0..130_000u32 {
        if n < 100_000 {
            trace.add(&udp(numbered(n), server(), &query()));
        }
        let answered = if n % 2 == 0 { Some(n) } else { n.checked_sub(30_000) };
        if let Some(n) = answered.filter(|&n| n < 100_000) {
            trace.add(&udp(server(), numbered(n), &answer));
        }
        trace.now += Duration::from_micros(50);
    }
    let counted = trace.read_json(&["--memory=32MiB"]);
    let (timed, sum_us) = (number(&counted["timed_responses"]), number(&counted["response_time_sum_us"]));
    assert!((52_000..90_000).contains(&timed), "{timed}");
    assert!((715_000..785_000).contains(&(sum_us / timed)), "{}", sum_us / timed);
}

#[test]
fn without_any_response_the_answers_are_unknown_and_not_zero() {
    let counted = Trace::of_queries(2).read_json(&[]);
    assert_eq!(
        [&counted["clients"]["192.0.2.7"]["nxdomain"], &counted["zones"]["other"]["responses"]],
        [&Value::Null; 2]
    );
    assert!(counted["clients"]["192.0.2.7"].as_object().unwrap().contains_key("nxdomain"));

    let (mut reader, mut feed) = Reader::fed("");
    for (minute, frame) in [udp(client(), server(), &query()), udp(server(), client(), &response(0))]
        .iter()
        .cycle()
        .take(3)
        .enumerate()
    {
        feed.frame(START + Duration::from_secs(60 * minute as u64), frame);
    }
    drop(feed);
    reader.pull_until("the windows are sealed", |reader| reader.windows.len() == 3);
    assert_eq!(
        Vec::from_iter(reader.answers.iter().map(|answers| answers.responses_unseen)),
        [true, false, false]
    );
}

#[test]
fn a_response_counts_and_is_timed_in_its_own_window() {
    let (mut reader, mut feed) = Reader::fed("");
    feed.frame(START + Duration::from_millis(59_900), &udp(client(), server(), &query()));
    feed.frame(START + Duration::from_millis(60_100), &udp(server(), client(), &response(2)));
    feed.frame(START + Duration::from_millis(60_100), &udp(server(), at("192.0.2.9:1"), &response(0)));
    drop(feed);
    reader.pull_until("the windows are sealed", |reader| reader.windows.len() == 2);
    let [first, second] = &reader.answers[..] else { panic!("two windows") };
    assert_eq!(
        (first.rows[0].responses, second.rows[0].servfail, reader.windows[1].rows[0].counts.queries),
        (0, 1, 0)
    );
    assert_eq!((second.zones[0].times.timed, second.zones[0].times.sum_us), (1, 200_000));
    assert_eq!([first, second].map(|answers| answers.samples.as_ref().unwrap().len()), [0, 1]);
    let view = reader.ask(Method::GET, "/", "");
    assert_eq!(view["traffic"], json!({"192.0.2.7": {"queries": 1, "anycast": {"other4": 1}}}));
}
