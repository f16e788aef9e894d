//! Seeded answers, zones and samples for a window.
//!
//! The fleet has ten zones. One response in ten is NXDOMAIN, sizes and times vary from one response to the
//! next, and a quarter of the sampled names have a random label, which does not compress.

use std::collections::BTreeMap;

use catchment_protocol::window::{
    AnswerCounts, AnsweredWindow, Answers, Histogram, Row, Sample, SampledResponse, Transport, Window,
    ZoneRow,
};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::traffic::{scramble, zipf};

const ZONES: f64 = 10.0;
const DOMAINS_PER_ZONE: f64 = 1_000_000.0;
/// A probe's default for a minute.
const SAMPLES: u64 = 1_000;
const QTYPES: [u32; 12] = [1, 28, 2, 43, 15, 16, 65, 48, 6, 33, 12, 5];

/// About this share of a count, with the scatter of chance.
fn share(random: &mut ChaCha8Rng, count: u64, share: f64) -> u64 {
    let mean = count as f64 * share;
    ((mean + (mean.sqrt() - 0.7).max(0.0) * random.random_range(-1.7..1.7) + random.random::<f64>()) as u64)
        .min(count)
}

fn figures(random: &mut ChaCha8Rng, queries: u64) -> AnswerCounts {
    let responses = queries - share(random, queries, 0.002);
    let nxdomain = share(random, responses, 0.1);
    let servfail = share(random, responses - nxdomain, 0.001);
    let refused = share(random, responses - nxdomain - servfail, 0.005);
    let bytes = responses as f64 * 350.0 + (responses as f64).sqrt() * random.random_range(-270.0..270.0);
    [responses, nxdomain, servfail, refused, share(random, responses, 0.01), bytes as u64].into()
}

/// Each code gets this share of what the codes before it have left.
fn spread(random: &mut ChaCha8Rng, mut left: u64, codes: &[u32], each: f64) -> Histogram {
    let mut counts = Histogram::from_iter(codes[1..].iter().map(|&code| {
        let count = share(random, left, each);
        left -= count;
        (code, count)
    }));
    counts.insert(codes[0], left);
    counts.retain(|_, count| *count > 0);
    counts
}

fn zones(random: &mut ChaCha8Rng, rows: &[Row], figures: &[AnswerCounts]) -> Vec<ZoneRow> {
    let mut sums = BTreeMap::<_, (u64, AnswerCounts)>::new();
    for (row, figures) in rows.iter().zip(figures) {
        let transport =
            if row.counts.tcp_queries == row.counts.queries { Transport::Tcp } else { Transport::Udp };
        let (queries, sum) = sums.entry((zipf(ZONES, random.random()), row.anycast, transport)).or_default();
        *queries += row.counts.queries;
        sum.merge(figures);
    }
    let buckets = Vec::from_iter((3..8).flat_map(|shift| (4..8).map(move |quarter| quarter << shift)));
    let zone = |((zone, anycast, transport), (queries, sum)): (_, (u64, AnswerCounts))| {
        let mut row = ZoneRow::default();
        (row.zone, row.anycast, row.transport) = (format!("zone{zone}."), anycast, transport);
        (row.queries, row.responses, row.response_bytes) = (queries, sum.responses, sum.response_bytes);
        row.qtypes = spread(random, queries, &QTYPES, 0.4);
        let noerror = sum.responses - sum.nxdomain - sum.servfail - sum.refused;
        row.rcodes = [(0, noerror), (2, sum.servfail), (3, sum.nxdomain), (5, sum.refused)].into();
        row.rcodes.retain(|_, count| *count > 0);
        row.times.buckets = spread(random, sum.responses, &buckets, 0.3);
        row.times.sum_us = row.times.buckets.iter().map(|(&us, count)| u64::from(us) * count * 9 / 8).sum();
        row.times.timed = sum.responses;
        row
    };
    sums.into_iter().map(zone).collect()
}

/// Some letters that depend on nothing but `seed`.
fn label(seed: u64) -> String {
    let bits = scramble(seed);
    (0..5 + bits % 6).map(|place| char::from(b'a' + (bits / 26u64.pow(place as u32) % 26) as u8)).collect()
}

fn sample(random: &mut ChaCha8Rng, start: i64, row: &Row, weight: u64) -> Sample {
    let mut sample = Sample::new(start as u64 * 1_000_000 + random.random_range(0..60_000_000), row.source);
    let (zone, domain) =
        (zipf(ZONES, random.random()), label(zipf(DOMAINS_PER_ZONE, random.random()).into()));
    let host = match random.random_range(0..4) {
        0 => label(random.random()) + ".",
        1 => "www.".into(),
        _ => String::new(),
    };
    (sample.weight, sample.anycast, sample.name) =
        (weight, row.anycast, format!("{host}{domain}.zone{zone}."));
    (sample.zone_labels, sample.domain_labels) = (Some(1), 2);
    (sample.qtype, sample.qclass) = (QTYPES[zipf(12.0, random.random()) as usize] as u16, 1);
    let query = &mut sample.query;
    (query.flags, query.dnssec_ok, query.has_cookie) =
        (random.random::<u16>() & 0x10, random.random_ratio(3, 4), random.random_ratio(1, 4));
    query.edns_size = [1_232, 1_232, 1_400, 4_096].choose(random).copied();
    query.bytes = sample.name.len() as u16 + if query.has_cookie { 40 } else { 28 };
    let mut response = SampledResponse::default();
    response.rcode = if random.random_ratio(1, 10) { 3 } else { 0 };
    (response.flags, response.bytes) = (0x8000 | query.flags | response.rcode, random.random_range(80..620));
    response.time_us = 30 + zipf(900.0, random.random());
    sample.response = Some(response);
    sample
}

pub fn answered(mut window: Window, server: usize) -> AnsweredWindow {
    let random = &mut ChaCha8Rng::seed_from_u64(!((window.start as u64) << 16 | server as u64));
    let mut answers = Answers::default();
    answers.rows = window.rows.iter().map(|row| figures(random, row.counts.queries)).collect();
    answers.zones = zones(random, &window.rows, &answers.rows);
    window.stats.responses = Default::default();
    let responses = &mut window.stats.responses;
    for zone in &answers.zones {
        *if zone.anycast < 4 { &mut responses.udp4 } else { &mut responses.udp6 } += zone.responses;
    }
    let weight = (window.stats.queries.total() / SAMPLES).max(1);
    let (mut samples, mut passed) = (Vec::new(), random.random_range(0..weight));
    for row in &window.rows {
        passed += row.counts.queries;
        samples.extend((0..passed / weight).map(|_| sample(random, window.start, row, weight)));
        passed %= weight;
    }
    answers.samples = Some(samples);
    AnsweredWindow::new(window, Some(answers))
}
