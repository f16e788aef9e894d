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
use crate::count::tests::{exchanges, fill_to_the_brim, message, respond};
use crate::count::{Meter, Summary, ZoneTable};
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
fn a_long_list_of_zones_that_changes_every_minute_stays_within_the_ring_and_costs_no_count() {
    let (config, meter) = (Config::default(), Meter::default());
    let (ring, mut budget) = (ring(1_000_000, &meter), config.budget().unwrap().packets);
    (budget.tally.rows, budget.exchanges.waiting) = (100, 8000);
    let mut exchanges = crate::read::exchanges(&config, &budget);
    for sequence in 1..=30 {
        let zones = Zones::parse((sequence..2000).map(|zone| format!("z{zone}.example"))).unwrap();
        std::mem::replace(&mut exchanges.tally.subjects.zones, ZoneTable::new(zones, &meter).into()).retire();
        for name in
            [&b"\x04z100\x07example"[..], b"\x04z900\x07example", b"\x04z900\x07example", b"\x01a\x01b"]
        {
            exchanges.query(&message(0, 7, name, 1), Edns::default());
        }
        ring.push(seal(sequence, exchanges.tally.take(&meter)));
        assert!(meter.bytes() <= 1_000_000);
    }
    for sequence in 1..=30 {
        let json = serde_json::to_vec(&ring.get(sequence).unwrap().window().unwrap()).unwrap();
        let zones = serde_json::from_slice::<AnsweredWindow>(&json).unwrap().answers.unwrap().zones;
        let counted = Vec::from_iter(zones.iter().map(|row| (&*row.zone, row.queries)));
        assert_eq!(counted, [("other", 1), ("z100.example.", 1), ("z900.example.", 2)]);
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

/// All that a probe with unlimited memory can bring together. Every zone has cells of its own, and samples
/// have names that are escaped throughout. If `is_wide`, zones have the longest names, which do not compress,
/// and clients are all over IPv6 and used TCP. Otherwise there are as many rows and cells as can be.
fn largest_summary(budget: &Budget, is_wide: bool) -> Summary {
    let mut random = fastrand::Rng::with_seed(1);
    let mut label = || String::from_iter((0..if is_wide { 63 } else { 6 }).map(|_| random.digit(36)));
    let zones = Vec::from_iter((0..10_000).map(|_| [label(), label(), label()]));
    let list = Zones::parse(zones.iter().map(|labels| labels.join("."))).unwrap();
    let mut exchanges = exchanges(budget.packets.tally, budget.packets.exchanges, list, 1);
    let names = Vec::from_iter(zones.iter().map(|labels| {
        let zone = labels.iter().flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        Vec::from_iter([60].into_iter().chain((0..60).map(|_| random.u8(128..))).chain(zone))
    }));
    for n in 0..if is_wide { 500_000 } else { budget.packets.tally.rows } {
        let mut query = message(0, (n as u128) << 16, &names[n % 10_000], random.u16(..24));
        if is_wide {
            (query.client, query.ipv6, query.transport) =
                (random.u128(..) | 0x1000_1000_1000_1000_1000_1000_1000_1000, true, Transport::Tcp);
            let path = Path { source: query.client, destination: 1, ipv6: true };
            exchanges.round_trip(&path, random.u32(1_000_000..10_000_000));
        }
        exchanges.query(&query, Edns::default());
        let response = Message { time_ns: random.u64(..1 << 20), len: random.u16(10_000..), ..query };
        respond(&mut exchanges, response, if is_wide { random.u16(..6) } else { 0 });
    }
    exchanges.tally.take(&Meter::default())
}

/// The strings, arrays and objects of the largest window, its text, and its size as sent.
fn largest_window(is_wide: bool) -> [usize; 3] {
    let config: Config =
        catchment_protocol::settings::parse("settings = { memory = '8GiB', samples = 10000 }", "").unwrap();
    let budget = config.budget().unwrap();
    let (mut summary, bytes) = (largest_summary(&budget, is_wide), 3 * budget.window_bytes);
    summary.thin_to(10_000, bytes, &mut Thinner::new(1));
    let all_rows = summary.rows.rows();
    fill_to_the_brim(&mut summary, bytes);
    assert!(!is_wide || summary.rows.rows() < all_rows, "no limit was reached");
    let json = serde_json::to_vec(&seal(1, summary).window().unwrap()).unwrap();
    serde_json::from_slice::<AnsweredWindow>(&json).unwrap().validate().unwrap();
    let mut encoder = zstd_encoder(Vec::new()).unwrap();
    encoder.write_all(&json).unwrap();
    let sizes @ [items, text_bytes, sent_bytes] =
        [count_items(&json), json.len(), encoder.finish().unwrap().len()];
    println!("{sizes:?}");
    // Three quarters of the released limits on a page, which is as far as a released middleware fills one.
    assert!(items <= 2_250_000 && text_bytes <= 72 << 20 && sent_bytes <= 24 << 20, "{sizes:?}");
    sizes
}

#[test]
fn the_window_with_the_most_bytes_fits_what_a_released_middleware_passes_on() {
    let [_, text_bytes, sent_bytes] = largest_window(true);
    assert!(text_bytes > 36 << 20 && sent_bytes > 12 << 20, "the window is not large");
}

#[test]
fn so_does_the_window_with_the_most_items() {
    assert!(largest_window(false)[0] > 1_700_000, "the window is not large");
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
    // Seven fit whole. At twenty, those that were read would have only their busiest rows left to give.
    for sequence in 1..=18 {
        ring.push(seal(sequence, minute(&mut random, &Settings::default(), 5000, 3000, &meter)));
        assert_eq!(as_read(&ring.get(sequence).unwrap()).stats.health.ring_folded_queries, 0);
        ring.acknowledge(sequence);
    }
    assert!(ring.folded_queries.load(Relaxed) > 0);
}
