//! The ring under floods, with no clock and no threads.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use catchment_protocol::window::{Source, Window};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::ring::Ring;
use super::sealed::Sealed;
use super::view::View;
use crate::budget::Budget;
use crate::config::{Config, Settings};
use crate::count::{Meter, Servers, Summary, Tally};
use crate::decode::{Cut, Flow, Path, Sink, address_bits};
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
    let mut tally = Tally::new(settings, rows, Arc::new(Servers::new(&Default::default(), None)));
    for n in 0..queries {
        let client: IpAddr = match n % 10 {
            0 => RESOLVER,
            1..4 => Ipv6Addr::from_bits(0x2001_0db8 << 96 | random.random::<u128>() >> 40).into(),
            _ => Ipv4Addr::from_bits(0xf000_0000 | random.random::<u32>() >> 14).into(),
        };
        let path = Path { source: address_bits(client), destination: 1, ipv6: client.is_ipv6() };
        let message = Query::new("example", random.random_range(0..300)).message();
        tally.message(&Flow { path, to_dns_port: true, ..Flow::default() }, n % 7 == 0, Cut::whole(&message));
        if n % 21 == 0 {
            tally.round_trip(&path, random.random_range(0..400_000));
        }
    }
    tally.take(meter)
}

fn seal(sequence: u64, summary: Summary) -> Sealed {
    Sealed::new(
        Window { sequence, start: 60 * sequence as i64, interval_s: 60, ..Window::default() },
        summary,
    )
}

fn as_read(sealed: &Sealed) -> Window {
    let window: Window =
        serde_json::from_slice(&serde_json::to_vec(&sealed.window().unwrap()).unwrap()).unwrap();
    window.validate().unwrap();
    window
}

fn ring(store_bytes: usize, meter: &Meter) -> Ring {
    let budget = Budget { store_bytes, window_bytes: 0, ..Config::default().budget().unwrap() };
    Ring::new(&Settings::default(), &budget, meter.clone(), None)
}

#[test]
fn every_query_and_sample_stays_in_exactly_one_row_through_every_fold() {
    for seed in 0..24 {
        let (mut random, meter) = (ChaCha8Rng::seed_from_u64(seed), Meter::default());
        let (truncate_ipv4, truncate_ipv6) =
            [(32, 128), (32, 128), (28, 64), (24, 48), (8, 0), (0, 40)][seed as usize % 6];
        let settings = Settings { truncate_ipv4, truncate_ipv6, ..Settings::default() };
        let rows = random.random_range(1..3000);
        let mut summary = minute(&mut random, &settings, rows, 2100, &meter);
        summary.add(&minute(&mut random, &settings, rows, 2100, &meter));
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
    let ring = ring(400_000, &meter);
    for sequence in 1..=62 {
        ring.push(seal(sequence, minute(&mut random, &Settings::default(), 5000, 3000, &meter)));
        assert!(meter.bytes() <= 400_000);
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
