//! Sealing, the ring and pages.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use catchment_probe::frames::{Query, tcp_exchange, udp};
use catchment_protocol::window::{Source, Window};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::reader::Reader;
use crate::trace::{START, at, client, query, server};

fn after_s(seconds: u64) -> Duration {
    START + Duration::from_secs(seconds)
}

/// Each window's start in seconds after `START`, observed milliseconds, partial mark and queries.
fn outline(reader: &mut Reader, windows: usize) -> Vec<(i64, u32, bool, u64)> {
    reader.pull_until("the windows are sealed", |reader| reader.windows.len() >= windows);
    let outline =
        |w: &Window| (w.start - START.as_secs() as i64, w.observed_ms, w.partial, w.stats.queries.total());
    reader.windows.iter().map(outline).collect()
}

#[test]
fn windows_follow_the_clock_through_idleness_jumps_and_pauses() {
    let (mut reader, mut feed) = Reader::fed("");
    let frame = udp(client(), server(), &query());
    feed.frame(after_s(15), &frame);
    feed.tick(after_s(61));
    feed.frame(after_s(59), &frame);
    feed.tick(after_s(120));
    feed.frame(after_s(86_400), &frame);
    feed.tick(after_s(86_410));
    feed.pause();
    feed.tick(after_s(86_450));
    feed.tick(after_s(86_460));
    let expected = [
        (0, 45_000, true, 1),
        (60, 60_000, false, 1),
        (120, 60_000, false, 0),
        (86_400, 10_000, true, 1),
        (86_400, 10_000, true, 0),
    ];
    assert_eq!(outline(&mut reader, 5), expected);
    assert_eq!(Vec::from_iter(reader.windows.iter().map(|window| window.sequence)), [1, 2, 3, 4, 5]);
}

#[test]
fn a_step_back_of_more_than_an_interval_opens_a_new_part_and_says_so() {
    let (mut reader, mut feed) = Reader::fed("");
    [600, 630, 590, 300, 360].into_iter().for_each(|seconds| feed.tick(after_s(seconds)));
    assert_eq!(outline(&mut reader, 2), [(600, 30_000, true, 0), (300, 60_000, false, 0)]);
    assert_eq!(reader.windows[1].stats.health.clock_steps, 1);
}

#[test]
fn pages_follow_the_cursor_honour_max_rows_and_take_nothing_away() {
    let (mut reader, mut feed) = Reader::fed("settings.interval_s = 1");
    for second in 0..4 {
        (1..=3).for_each(|n| {
            feed.frame(after_s(second), &udp(at(&format!("192.0.2.{n}:1")), server(), &query()))
        });
    }
    drop(feed);
    outline(&mut reader, 4);
    let sequences = |parameters: &str| {
        let page = reader.page(parameters);
        (Vec::from_iter(page.servers[0].windows.iter().map(|window| window.sequence)), page.more)
    };
    assert_eq!(sequences("max_rows=1"), (vec![1], true));
    assert_eq!(
        sequences(&format!("max_rows=7&after={}", reader.page("max_rows=1").cursor)),
        (vec![2, 3], true)
    );
    assert_eq!(sequences(&format!("after={}", reader.cursor)), (vec![], false));
    assert_eq!(sequences(&format!("after={}.3", "0".repeat(32))), (vec![1, 2, 3, 4], false));
}

/// Whole exchanges from a few hundred clients of both IP versions.
fn exchanges(seed: u64) -> Vec<Vec<Vec<u8>>> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let exchange = |port: u16| {
        let (host, service) = (random.random_range(0..300u16), random.random_range(1..4u8));
        let pair: (SocketAddr, SocketAddr) = if random.random_bool(0.3) {
            ((Ipv6Addr::new(0x2001, 0xdb8, host % 7, 0, 0, 0, 0, host), port).into(), at("[2001:db8::53]:53"))
        } else {
            (
                (Ipv4Addr::from_bits(0xc612_0000 + u32::from(host)), port).into(),
                ([203, 0, 113, service], 53).into(),
            )
        };
        let name = format!("x.zone{}.example", random.random_range(0..5));
        let query = Query::new(&name, random.random_range(1..40));
        let (query, response) = (query.message(), query.response(random.random_range(0..6)));
        if random.random_bool(0.2) {
            return tcp_exchange(pair, port.into(), Duration::ZERO, &query, &response)
                .map(|(_, frame)| frame)
                .into();
        }
        vec![udp(pair.0, pair.1, &query), udp(pair.1, pair.0, &response)]
    };
    (1024..2024).map(exchange).collect()
}

#[test]
fn however_an_interval_is_cut_into_parts_they_add_up_to_the_whole_in_any_order() {
    let settings =
        "settings.memory = '32MiB'\nanycast.a.ipv4 = '203.0.113.1'\nanycast.b.ipv6 = '2001:db8::53'";
    for seed in 0..6 {
        let [whole, parts] = [1, 3].map(|parts| {
            let (mut reader, mut feed) = Reader::fed(settings);
            for share in exchanges(seed).chunks(1000usize.div_ceil(parts)) {
                share.iter().flatten().for_each(|frame| feed.frame(START, frame));
                feed.pause();
            }
            outline(&mut reader, parts);
            reader
        });
        let [a, b, c] = &parts.windows[..] else { panic!("three parts") };
        assert_eq!(a.merged(b).merged(c), c.merged(&b.merged(a)), "seed {seed}");
        assert_eq!(Window { sequence: 1, ..parts.sum() }, whole.sum(), "seed {seed}");
        assert_eq!(
            (whole.queries(), whole.windows[0].distinct_clients),
            (1000, parts.sum().distinct_clients)
        );
    }
}

#[test]
fn a_fed_probe_starts_a_new_part_instead_of_folding() {
    let (mut reader, mut feed) = Reader::fed("settings.memory = '32MiB'");
    let message = query();
    for n in 0..70_000 {
        feed.frame(START, &udp((Ipv4Addr::from_bits(0xf000_0000 + n), 1).into(), server(), &message));
    }
    drop(feed);
    reader.pull_until("all queries are sealed", |reader| reader.queries() == 70_000);
    assert!(
        reader
            .windows
            .iter()
            .flat_map(|window| &window.rows)
            .all(|row| matches!(row.source, Source::Client(_)))
    );
}
