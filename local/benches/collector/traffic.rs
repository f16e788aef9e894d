//! Seeded windows for a fleet of any size, and address databases of real size to go with them.
//!
//! Each location has 100,000 resolvers whose volume follows Zipf's law, so a server's 3,000 clients of a
//! minute are partly the same and partly new. Most of a location's resolvers are in networks of its own.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use catchment_protocol::window::{Counts, Row, Rtt, Source, Window};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const CLIENTS_PER_MINUTE: usize = 3_000;
pub const FLOOD_ROWS: u32 = 300_000;
const RESOLVERS_PER_LOCATION: f64 = 100_000.0;
const ASNS: u32 = 70_000;
/// The IPv4 space is cut into this many ranges, and each has an IPv6 twin.
const RANGES: u32 = 1 << 19;
const COUNTRIES: &str = "US DE BR CN JP GB FR IN RU NL KR CA IT AU ID ES PL MX AR TR SE ZA VN TH CH UA SG CO TW BE \
    RO CZ AT NO DK FI PT IE CL PE EG NG KE MA NZ MY PH PK BD IL AE SA GR HU BG RS HR SK LT LV";

pub fn location_name(location: usize) -> String {
    format!("site{location:03}")
}

pub fn server_name(server: usize) -> String {
    format!("ns{server:04}")
}

pub fn scramble(number: u64) -> u64 {
    let number = (number ^ number >> 31).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (number ^ number >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16
}

/// A rank below `count`, drawn by Zipf's law from a number between 0 and 1.
pub fn zipf(count: f64, uniform: f64) -> u32 {
    (count + 1.0).powf(uniform) as u32 - 1
}

fn address(range: u32, host: u64, ipv6: bool) -> IpAddr {
    if ipv6 {
        Ipv6Addr::from_bits(
            u128::from(0x2000_0000 + range) << 96 | u128::from(host % (1 << 13)) << 72 | u128::from(host),
        )
        .into()
    } else {
        Ipv4Addr::from_bits(range << 13 | (host % (1 << 13)) as u32).into()
    }
}

/// Writes `asn.csv` and `country.csv`.
pub fn write_databases(folder: &Path) -> std::io::Result<()> {
    let (mut asns, mut countries) = (String::new(), String::new());
    let codes: Vec<_> = COUNTRIES.split_whitespace().collect();
    for (range, ipv6) in
        [false, true].into_iter().flat_map(|ipv6| (0..RANGES).map(move |range| (range, ipv6)))
    {
        if ipv6 && range >= ASNS {
            break;
        }
        let (first, last, asn) = (address(range, 0, ipv6), address(range, u64::MAX, ipv6), range % ASNS + 1);
        let country =
            codes[zipf(codes.len() as f64, (scramble(asn.into()) % 1_000) as f64 / 1_000.0) as usize];
        let _ = writeln!(asns, "{first},{last},{asn},Network {asn} Ltd");
        let _ = writeln!(countries, "{first},{last},{country}");
    }
    std::fs::write(folder.join("asn.csv"), asns)?;
    std::fs::write(folder.join("country.csv"), countries)
}

/// A resolver's address and RTT.
pub fn resolver(location: usize, rank: u32) -> (IpAddr, u32) {
    let bits = scramble((location as u64) << 32 | u64::from(rank));
    let network = zipf(8_000.0, (scramble(bits) % 10_000) as f64 / 10_000.0);
    let range = if bits.is_multiple_of(10) { network } else { (location as u32 * 4_001 + network) % ASNS };
    let rtt_us = 2_000 + scramble(u64::from(range) + location as u64) % 150_000 + bits % 3_000;
    (address(range, scramble(bits + 1), bits / 10 % 100 < 28), rtt_us as u32)
}

/// One server's minute. A flood adds a probe's whole table of forged one-query addresses.
pub fn window(location: usize, server: usize, start: i64, flooded: bool) -> Window {
    let mut random = ChaCha8Rng::seed_from_u64((start as u64) << 16 | server as u64);
    let anycasts = ["a4", "b4", "c4", "d4", "a6", "b6", "c6", "d6"].map(String::from).into();
    let mut window: Window =
        Window { start, interval_s: 60, observed_ms: 60_000, anycasts, ..Window::default() };
    let mut ranks = BTreeSet::new();
    while ranks.len() < CLIENTS_PER_MINUTE {
        ranks.insert(zipf(RESOLVERS_PER_LOCATION, random.random()));
    }
    for rank in ranks {
        let (client, rtt_us) = resolver(location, rank);
        let (queries, first) =
            (random.random_range(1..=1 + 4_000 / u64::from(rank + 1)), random.random_range(0..4));
        for anycast in 0..queries.min(4) {
            let mut counts = Counts { queries: queries.div_ceil(4), ..Counts::default() };
            if random.random_range(0..100) < counts.queries {
                counts.tcp_queries = counts.queries.div_ceil(100);
                counts.rtt = Rtt::sample(rtt_us + random.random_range(0..2_000));
            }
            let anycast = (first + anycast as u16) % 4 + if client.is_ipv6() { 4 } else { 0 };
            window.rows.push(Row { source: Source::Client(client), anycast, counts });
        }
    }
    let offset: u32 = random.random();
    for number in 0..if flooded { FLOOD_ROWS } else { 0 } {
        let source = Source::Client(
            Ipv4Addr::from_bits(number.wrapping_mul(2_654_435_761).wrapping_add(offset)).into(),
        );
        window.rows.push(Row { source, anycast: 0, counts: Counts { queries: 1, ..Counts::default() } });
    }
    add_stats(&mut window, &mut random);
    window
}

fn add_stats(window: &mut Window, random: &mut ChaCha8Rng) {
    let stats = &mut window.stats;
    for row in &window.rows {
        *if row.anycast < 4 { &mut stats.queries.udp4 } else { &mut stats.queries.udp6 } +=
            row.counts.queries;
    }
    stats.responses = stats.queries;
    let total = stats.queries.total();
    let mut spread = |codes: &mut dyn Iterator<Item = u32>| {
        (2..)
            .zip(codes)
            .map(|(rank, code)| (code, total / (rank * rank) + random.random_range(1..20)))
            .collect()
    };
    stats.qtypes = spread(&mut [1, 28, 2, 43, 15, 16, 65, 48, 6, 33, 12, 5].into_iter());
    stats.rcodes = spread(&mut [0, 3, 5, 1].into_iter());
    stats.udp_query_sizes = spread(&mut (2..10).map(|bucket| bucket * 16));
    stats.udp_response_sizes = spread(&mut (3..70).map(|bucket| bucket * 16));
    stats.names = (1..100)
        .map(|rank| (format!("zone{}.example", zipf(5_000.0, random.random())), total / 20 / rank))
        .collect();
    window.distinct_clients = window.rows.len() as u64;
}
