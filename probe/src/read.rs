//! `catchment-probe read`: capture files as one stream and one window.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use catchment_protocol::window::{Counts, Health, Histogram, Kinds, Source};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::capture::file;
use crate::config::Config;
use crate::count::{Meter, Packed, Servers, Summary, Tally};
use crate::decode::Decoder;

const BUSIEST: usize = 5;

/// The counts of some capture files.
pub struct Report {
    summary: Summary,
    anycast: BTreeMap<String, u64>,
    overflow_queries: u64,
    all: Counts,
    warnings: Vec<String>,
}

/// Counts files, or standard input for `-`, within the memory that the settings allow.
pub fn read(files: &[PathBuf], config: &Config) -> anyhow::Result<Report> {
    let budget = config.budget()?;
    file::check_present(files)?;
    let mut decoder = Decoder::new(&config.settings, budget.flows);
    let servers = Arc::new(Servers::new(&config.anycast, None));
    let mut tally = Tally::new(&config.settings, budget.table_rows, servers);
    let mut warnings = Vec::new();
    for path in files {
        decoder.expect_new_file();
        let early_end = file::read_frames(file::open(path)?, budget.decompressor_bytes(), |frame| {
            decoder.decode(frame, &mut tally);
        });
        let early_end = early_end.with_context(|| format!("cannot read {}", path.display()))?;
        warnings.extend(early_end.map(|reason| file::early_end_warning(path, &reason)));
    }
    decoder.finish(&mut tally);
    drop(decoder);
    Ok(Report::new(tally.take(&Meter::default()), warnings))
}

#[derive(Serialize)]
struct Json<'a> {
    queries: u64,
    udp_queries: u64,
    tcp_queries: u64,
    responses: u64,
    qtypes: &'a Histogram,
    rcodes: &'a Histogram,
    anycast: &'a BTreeMap<String, u64>,
    overflow_queries: u64,
    distinct_clients: u64,
    rtt_samples: u64,
    kinds: Kinds,
    health: Health,
    /// The other histograms of a window.
    #[serde(flatten)]
    histograms: BTreeMap<&'static str, &'a Histogram>,
    names: &'a BTreeMap<String, u64>,
    prefixes: Sources<'a>,
    clients: Sources<'a>,
}

/// The rows of clients, or else those of prefixes, each summed over its anycasts.
struct Sources<'a> {
    rows: &'a Packed,
    clients: bool,
}

impl Serialize for Sources<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Client {
            queries: u64,
            rtt_samples: u64,
            rtt_sum_us: u64,
        }
        let mut map = serializer.serialize_map(None)?;
        self.rows.for_each_source(|place, _, Counts { queries, rtt, .. }| {
            if place.is_client() != self.clients || place.source() == Source::Overflow {
                return Ok(());
            }
            map.serialize_entry(
                &place.source(),
                &Client { queries, rtt_samples: rtt.samples, rtt_sum_us: rtt.sum_us },
            )
        })?;
        map.end()
    }
}

fn busiest<K: ToString>(counts: impl IntoIterator<Item = (K, u64)>) -> String {
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|&(_, count)| Reverse(count));
    let listed = counts.iter().take(BUSIEST).map(|(key, count)| format!("{} ({count})", key.to_string()));
    Vec::from_iter(listed).join(", ")
}

fn named(code: u32, names: &[(u32, &str)], prefix: &str) -> String {
    let name = names.iter().find(|(known, _)| *known == code);
    name.map_or_else(|| format!("{prefix}{code}"), |(_, name)| (*name).to_owned())
}

#[rustfmt::skip]
const QTYPES: &[(u32, &str)] = &[
    (1, "A"), (2, "NS"), (5, "CNAME"), (6, "SOA"), (12, "PTR"), (15, "MX"), (16, "TXT"), (28, "AAAA"),
    (33, "SRV"), (43, "DS"), (48, "DNSKEY"), (65, "HTTPS"), (251, "IXFR"), (252, "AXFR"), (255, "ANY"),
];
const RCODES: &[(u32, &str)] =
    &[(0, "NOERROR"), (1, "FORMERR"), (2, "SERVFAIL"), (3, "NXDOMAIN"), (4, "NOTIMP"), (5, "REFUSED")];

impl Report {
    fn new(summary: Summary, warnings: Vec<String>) -> Self {
        let (mut by_label, mut all) = (vec![0; summary.labels.len()], Counts::default());
        let mut overflow_queries = 0;
        for row in summary.rows.iter() {
            by_label[usize::from(row.label)] += row.counts.queries;
            overflow_queries += if row.place.is_client() { 0 } else { row.counts.queries };
            all.merge(&row.counts);
        }
        let anycast =
            summary.labels.iter().cloned().zip(by_label).filter(|(_, queries)| *queries > 0).collect();
        Self { summary, anycast, overflow_queries, all, warnings }
    }

    /// One line for each file that ended early.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        let (stats, rows) = (&self.summary.stats, &*self.summary.rows);
        let json = Json {
            queries: stats.queries.total(),
            udp_queries: stats.queries.udp4 + stats.queries.udp6,
            tcp_queries: stats.queries.tcp4 + stats.queries.tcp6,
            responses: stats.responses.total(),
            qtypes: &stats.qtypes,
            rcodes: &stats.rcodes,
            anycast: &self.anycast,
            overflow_queries: self.overflow_queries,
            distinct_clients: self.summary.distinct_clients(),
            rtt_samples: self.all.rtt.samples,
            kinds: stats.kinds,
            health: stats.health,
            histograms: stats
                .histograms()
                .into_iter()
                .filter(|(name, _)| !["qtypes", "rcodes"].contains(name))
                .collect(),
            names: &stats.names,
            prefixes: Sources { rows, clients: false },
            clients: Sources { rows, clients: true },
        };
        serde_json::to_writer(&mut *out, &json)?;
        writeln!(out)
    }

    fn busiest_sources(&self) -> String {
        let mut most = Vec::<(u64, _)>::new();
        let Ok(()) = self.summary.rows.for_each_source::<Infallible>(|place, _, counts| {
            if most.get(BUSIEST - 1).is_none_or(|&(least, _)| counts.queries > least) {
                most.insert(
                    most.partition_point(|&(more, _)| more >= counts.queries),
                    (counts.queries, place),
                );
                most.truncate(BUSIEST);
            }
            Ok(())
        });
        busiest(most.into_iter().map(|(queries, place)| (place.source(), queries)))
    }

    pub fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        let (stats, Counts { queries, tcp_queries, rtt }) = (&self.summary.stats, self.all);
        let ipv6 = stats.queries.udp6 + stats.queries.tcp6;
        let clients = match (self.summary.distinct_clients(), self.overflow_queries) {
            (exactly, 0) => exactly.to_string(),
            (about, folded) => format!("about {about}; {folded} queries are in prefix or overflow rows"),
        };
        let round_trips = match rtt.samples {
            0 => "no samples".to_owned(),
            samples => {
                format!("{samples} samples, mean {:.3} ms", rtt.sum_us as f64 / samples as f64 / 1000.0)
            }
        };
        let codes = |counts: &Histogram, names, prefix| {
            busiest(counts.iter().map(|(&code, &count)| (named(code, names, prefix), count)))
        };
        let troubles = stats.health.named().filter(|&(name, count)| count > 0 && name != "packets");
        for (heading, text) in [
            ("packets", stats.health.packets.to_string()),
            ("queries", format!("{queries} ({tcp_queries} over TCP, {ipv6} over IPv6)")),
            ("responses", stats.responses.total().to_string()),
            ("clients", clients),
            ("RTT", round_trips),
            ("anycasts", busiest(self.anycast.iter().map(|(label, &queries)| (label, queries)))),
            ("query types", codes(&stats.qtypes, QTYPES, "TYPE")),
            ("response codes", codes(&stats.rcodes, RCODES, "RCODE")),
            ("top clients", self.busiest_sources()),
            ("top names", busiest(stats.names.iter().map(|(name, &queries)| (name, queries)))),
            ("health", busiest(troubles)),
        ] {
            if !text.is_empty() {
                writeln!(out, "{heading:<15}{text}")?;
            }
        }
        Ok(())
    }
}
