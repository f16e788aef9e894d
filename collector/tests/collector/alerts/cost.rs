//! What judging a minute costs, for docs/alerts.md.

use catchment_collector::alert::AlertSettings;
use catchment_collector::alert::rules::{Minute, Rules};
use catchment_collector::store::block::{Fact, encode_facts, encode_json};
use catchment_collector::store::part::{EncodedPart, Summary};
use catchment_protocol::window::Source;

use crate::harness::MIDNIGHT;

const MINUTES: i64 = 10;

fn thread_cpu_ms() -> f64 {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    figures.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e6
}

/// One server's minute: 3,000 clients, each in another of 30,000 ASNs.
fn part(server: u32) -> EncodedPart {
    let (location, name) = (format!("site{}", server % 15), format!("ns{server}"));
    let mut summary = Summary { location, server: name, observed_ms: 60_000, ..Summary::default() };
    let facts = Vec::from_iter((0..3_000).map(|client| {
        let mut fact = Fact::default();
        fact.key.client =
            Source::Client(std::net::Ipv4Addr::from_bits(0x0a00_0000 + 999 * client).into()).into();
        fact.key.asn = 1 + (server * 301 + client * 7) % 30_000;
        fact.sums.counts.queries = (1 + 3_000 / (client + 1)).into();
        summary.stats.queries.udp4 += fact.sums.counts.queries;
        fact
    }));
    EncodedPart { summary: encode_json(&summary), facts: encode_facts(&facts), as_names: Vec::new() }
}

#[test]
#[ignore = "a measurement, for a release build"]
fn cost_of_a_minute() {
    let parts = Vec::from_iter((0..100).map(part));
    let (mut rules, mut saved_bytes, began) = (Rules::default(), 0, thread_cpu_ms());
    for start in (0..MINUTES).map(|minute| MIDNIGHT + 60 * minute) {
        let mut minute = Minute { start, ..Minute::default() };
        parts.iter().for_each(|part| minute.add(part).unwrap());
        assert_eq!(rules.judge_minute(&minute, &AlertSettings::default()), []);
        saved_bytes = encode_json(&rules).len();
    }
    println!(
        "{:.0} ms of CPU a minute, {saved_bytes} bytes saved",
        (thread_cpu_ms() - began) / MINUTES as f64
    );
}
