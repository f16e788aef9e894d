//! The ring under floods, with no clock and no threads.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;

use catchment_protocol::answer::zstd_encoder;
use catchment_protocol::link::count_items;
use catchment_protocol::window::{AnsweredWindow, Source, Thinner, Transport, Window};
use catchment_protocol::zone::Zones;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::ring::Ring;
use super::sealed::Sealed;
use super::view::View;
use crate::budget::Budget;
use crate::config::{Config, Settings};
use crate::count::tests::{exchanges, message, respond};
use crate::count::{Meter, Summary};
use crate::decode::{Cut, Edns, Flow, Message, Path, Sink, address_bits, deliver};
use crate::frames::Query;

const RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 7));

/// A minute in which a tenth of the queries come from one resolver, and the others from all over.
fn minute(
    random: &mut ChaCha8Rng,
    settings: &Settings,
    rows: usize,
    queries: usize,
    meter: &Meter,
) -> Summary {
    let mut config = Config::default();
    config.settings = settings.clone();
    config.settings.zones = Zones::parse((0..40).map(|zone| format!("z{zone}.example"))).unwrap();
    let mut budget = config.budget().unwrap().packets;
    (budget.tally.rows, budget.tally.zone_cells, budget.tally.samples) = (rows, 2 * rows, 200);
    let mut exchanges = crate::read::exchanges(&config, &budget);
    for n in 0..queries {
        let client: IpAddr = match n % 10 {
            0 => RESOLVER,
            1..4 => Ipv6Addr::from_bits(0x2001_0db8 << 96 | random.random::<u128>() >> 40).into(),
            _ => Ipv4Addr::from_bits(0xf000_0000 | random.random::<u32>() >> 14).into(),
        };
        let path = Path { source: address_bits(client), destination: 1, ipv6: client.is_ipv6() };
        let name = format!("{n}.z{}.example", random.random_range(0..50));
        let (query, transport) =
            (Query::new(&name, random.random_range(0..300)), Transport::from(u8::from(n % 7 == 0)));
        let back = Path { source: path.destination, destination: path.source, ..path };
        let asking = Flow { path, to_dns_port: true, ..Flow::default() };
        let answering = Flow { path: back, from_dns_port: true, ..Flow::default() };
        deliver(&asking, transport, 0, Cut::whole(&query.message()), &mut exchanges);
        deliver(
            &answering,
            transport,
            1000 * n as u64,
            Cut::whole(&query.response(n as u16 % 6)),
            &mut exchanges,
        );
        if n % 21 == 0 {
            exchanges.round_trip(&path, random.random_range(0..400_000));
        }
    }
    exchanges.tally.take(meter)
}

fn seal(sequence: u64, summary: Summary) -> Sealed {
    Sealed::new(
        Window { sequence, start: 60 * sequence as i64, interval_s: 60, ..Window::default() },
        summary,
        false,
    )
}

fn as_read(sealed: &Sealed) -> Window {
    let read: AnsweredWindow =
        serde_json::from_slice(&serde_json::to_vec(&sealed.window().unwrap()).unwrap()).unwrap();
    read.validate().unwrap();
    assert!(read.answers.unwrap().samples.is_some_and(|samples| !samples.is_empty()));
    read.window
}

fn ring(store_bytes: usize, meter: &Meter) -> Ring {
    let budget = Budget { store_bytes, window_bytes: 0, ..Config::default().budget().unwrap() };
    Ring::new(&Settings::default(), &budget, meter.clone(), None)
}

#[test]
fn every_query_response_and_sample_stays_in_exactly_one_row_through_every_fold() {
    for seed in 0..24 {
        let (mut random, meter) = (ChaCha8Rng::seed_from_u64(seed), Meter::default());
        let (truncate_ipv4, truncate_ipv6) =
            [(32, 128), (32, 128), (28, 64), (24, 48), (8, 0), (0, 40)][seed as usize % 6];
        let settings = Settings { truncate_ipv4, truncate_ipv6, ..Settings::default() };
        let rows = random.random_range(1..3000);
        let mut summary = minute(&mut random, &settings, rows, 2100, &meter);
        summary.add(minute(&mut random, &settings, rows, 2100, &meter));
        let mut sealed = seal(1, summary);
        while sealed.can_shrink() {
            sealed = sealed.shrunk().unwrap().0;
            let window = as_read(&sealed);
            assert_eq!(window.merged(&Window::default()).rows.len(), window.rows.len(), "a row repeats");
            assert_eq!(window.rows.iter().map(|row| row.counts.rtt.samples).sum::<u64>(), 200, "seed {seed}");
            assert_eq!((window.stats.queries.total(), window.stats.qtypes.values().sum()), (4200, 4200));
        }
        assert!(as_read(&sealed).rows.iter().all(|row| row.source == Source::Overflow));
        drop(sealed);
        assert_eq!(meter.bytes(), 0);
    }
}

#[test]
fn totals_and_busy_resolvers_last_the_hour_in_a_full_ring() {
    let (mut random, meter) = (ChaCha8Rng::seed_from_u64(1), Meter::default());
    let ring = ring(600_000, &meter);
    for sequence in 1..=62 {
        ring.push(seal(sequence, minute(&mut random, &Settings::default(), 5000, 3000, &meter)));
        assert!(meter.bytes() <= 600_000);
    }
    assert_eq!((ring.windows(), ring.expired_unread.load(Relaxed)), (60, 2));
    for window in (3..=62).map(|sequence| as_read(&ring.get(sequence).unwrap())) {
        let resolver = window.rows.iter().find(|row| row.source == Source::Client(RESOLVER));
        assert_eq!((window.stats.queries.total(), resolver.unwrap().counts.queries), (3000, 300));
        let folded = window.rows.iter().filter(|row| !matches!(row.source, Source::Client(_)));
        assert_eq!(
            window.stats.health.ring_folded_queries,
            folded.map(|row| row.counts.queries).sum::<u64>()
        );
    }
}

#[test]
fn a_full_view_keeps_true_totals() {
    let (mut random, meter) = (ChaCha8Rng::seed_from_u64(1), Meter::default());
    let mut view = View::new(&meter, 20_000);
    (0..10).for_each(|_| view.add(&minute(&mut random, &Settings::default(), 5000, 3000, &meter)));
    assert!(meter.bytes() <= 20_000);
    let traffic = serde_json::to_value(view.snapshot(0)).unwrap();
    let queries = traffic.as_object().unwrap().values().filter_map(|client| client["queries"].as_u64());
    assert_eq!((queries.sum::<u64>(), &traffic["192.0.2.7"]["queries"]), (30_000, &3000.into()));
}

/// All that a probe with unlimited memory can bring together: IPv6 clients that used TCP, with large counts;
/// the longest zones, each with cells of its own; and samples whose names are escaped throughout.
fn largest_summary(budget: &Budget) -> Summary {
    let label = |n: usize| format!("{n:063}");
    let zones = (0..10_000).map(|n| format!("{0}.{0}.{0}.example", label(n)));
    let mut exchanges =
        exchanges(budget.packets.tally, budget.packets.exchanges, Zones::parse(zones).unwrap(), 1);
    let mut random = fastrand::Rng::with_seed(1);
    let names = Vec::from_iter((0..10_000).map(|n| {
        let zone = [b"\x3f", label(n).as_bytes()].concat().repeat(3);
        [&[50][..], &Vec::from_iter((0..50).map(|_| random.u8(128..))), &zone, b"\x07example"].concat()
    }));
    for n in 0..budget.packets.tally.rows {
        let mut query = message(0, 0, &names[n % 10_000], random.u16(..20));
        (query.client, query.ipv6, query.transport) =
            (random.u128(..) | 0x1000_1000_1000_1000_1000_1000_1000_1000, true, Transport::Tcp);
        exchanges.query(&query, Edns::default());
        respond(
            &mut exchanges,
            Message { time_ns: random.u64(..1 << 20), len: random.u16(10_000..), ..query },
            3,
        );
        let path = Path { source: query.client, destination: 1, ipv6: true };
        exchanges.round_trip(&path, random.u32(1_000_000..10_000_000));
        // Unequal weights let rows fold a few at a time, so that the window ends up near its limit.
        (0..n % 4).for_each(|_| exchanges.query(&query, Edns::default()));
    }
    exchanges.tally.take(&Meter::default())
}

#[test]
fn the_largest_window_fits_what_a_released_middleware_passes_on() {
    let config: Config =
        catchment_protocol::settings::parse("settings = { memory = '8GiB', samples = 10000 }", "").unwrap();
    let budget = config.budget().unwrap();
    let (mut summary, bytes) = (largest_summary(&budget), 3 * budget.window_bytes);
    summary.thin_to(10_000, bytes, &mut Thinner::new(1));
    summary.fold_to(bytes);
    let json = serde_json::to_vec(&seal(1, summary).window().unwrap()).unwrap();
    let mut encoder = zstd_encoder(Vec::new()).unwrap();
    encoder.write_all(&json).unwrap();
    let (items, sent_bytes) = (count_items(&json), encoder.finish().unwrap().len());
    println!("{items} items, {} bytes of text, {sent_bytes} as sent", json.len());
    assert!(items <= 2_250_000 && json.len() <= 72 << 20 && sent_bytes <= 24 << 20);
    assert!(json.len() > 30 << 20, "the window is not large");
    serde_json::from_slice::<AnsweredWindow>(&json).unwrap().validate().unwrap();
}

#[test]
fn a_page_ends_before_its_zones_and_samples_outgrow_it() {
    let (mut random, meter) = (ChaCha8Rng::seed_from_u64(1), Meter::default());
    let (ring, summary) =
        (ring(usize::MAX, &meter), minute(&mut random, &Settings::default(), 5000, 3000, &meter));
    let few_rows = Summary { rows: Summary::empty(&meter).rows, ..summary };
    (1..=50).for_each(|sequence| ring.push(seal(sequence, few_rows.clone())));
    assert!((2..10).contains(&ring.select(0, 1).last_sequence));
    assert_eq!(ring.select(0, 200_000).last_sequence, 50);
}

#[test]
fn windows_that_a_reader_has_had_give_up_their_detail_first() {
    let (mut random, meter) = (ChaCha8Rng::seed_from_u64(1), Meter::default());
    let ring = ring(400_000, &meter);
    for sequence in 1..=20 {
        ring.push(seal(sequence, minute(&mut random, &Settings::default(), 5000, 3000, &meter)));
        assert_eq!(as_read(&ring.get(sequence).unwrap()).stats.health.ring_folded_queries, 0);
        ring.acknowledge(sequence);
    }
    assert!(ring.folded_queries.load(Relaxed) > 0);
}
