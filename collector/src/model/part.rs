//! A part: one window as it was committed. It holds all that its documents are made from.

use std::collections::BTreeMap;

use catchment_protocol::page::BootId;
use catchment_protocol::window::{AnswerCounts, Stats};
use serde::{Deserialize, Serialize};

use super::{Fact, Family, Sampled, Tally, ZoneFact};

/// The labels of [`Family::Health`] that count the windows with zones, and those with samples.
pub(crate) const ANSWERS_WINDOWS: &str = "answers_windows";
pub(crate) const SAMPLES_WINDOWS: &str = "samples_windows";

/// A part apart from its rows. The names are those in force when it was committed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub boot_id: BootId,
    pub sequence: u64,
    pub start: i64,
    pub interval_s: u32,
    pub observed_ms: u32,
    pub partial: bool,
    pub location_id: u16,
    pub location: String,
    pub server_id: u16,
    pub server: String,
    /// The label of each anycast id in the part's facts.
    pub anycasts: BTreeMap<u16, String>,
    pub distinct_clients: u64,
    /// Queries whose client the collector folded into a row by ASN and country.
    pub folded_queries: u64,
    /// The most traffic documents that this part gives.
    pub max_documents: usize,
    pub stats: Stats,
}

impl Summary {
    /// The counts of [`Family::Health`] that tell what the part came with.
    pub(crate) fn coverage(
        &self,
        has_zones: bool,
        has_samples: bool,
    ) -> impl Iterator<Item = Tally<'static>> {
        let counts = [
            (ANSWERS_WINDOWS, u64::from(has_zones)),
            ("answers_observed_ms", u64::from(has_zones) * u64::from(self.observed_ms)),
            (SAMPLES_WINDOWS, u64::from(has_samples)),
        ];
        let tally =
            |(label, count)| Tally { label, location: self.location_id, server: self.server_id, count };
        counts.map(tally).into_iter().filter(|tally| tally.count > 0)
    }

    /// Calls `visit` with each of the part's counts of one family that is not zero.
    pub fn for_each_tally(&self, family: Family, mut visit: impl FnMut(Tally<'_>)) {
        let server = if family == Family::Names { 0 } else { self.server_id };
        let mut tally = |label: &str, count| {
            if count > 0 {
                visit(Tally { label, location: self.location_id, server, count });
            }
        };
        let stats = &self.stats;
        let histogram = match family {
            Family::Messages => {
                stats.queries.named().for_each(|(name, count)| tally(&format!("queries_{name}"), count));
                stats.responses.named().for_each(|(name, count)| tally(&format!("responses_{name}"), count));
                return stats.kinds.named().for_each(|(name, count)| tally(name, count));
            }
            Family::Health => {
                tally("windows", 1);
                tally("observed_ms", self.observed_ms.into());
                tally("distinct_clients", self.distinct_clients);
                tally("collector_folded_queries", self.folded_queries);
                return stats.health.named().for_each(|(name, count)| tally(name, count));
            }
            Family::Names => return stats.names.iter().for_each(|(name, &count)| tally(name, count)),
            Family::Qtypes => &stats.qtypes,
            Family::Opcodes => &stats.opcodes,
            Family::Rcodes => &stats.rcodes,
            Family::ExtendedRcodes => &stats.extended_rcodes,
            Family::UdpQuerySizes => &stats.udp_query_sizes,
            Family::TcpQuerySizes => &stats.tcp_query_sizes,
            Family::UdpResponseSizes => &stats.udp_response_sizes,
            Family::TcpResponseSizes => &stats.tcp_response_sizes,
            Family::RttUs => &stats.rtt_us,
        };
        histogram.iter().for_each(|(&code, &count)| tally(itoa::Buffer::new().format(code), count));
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Part {
    pub summary: Summary,
    /// Sorted by key. A fact without a client is a row by ASN and country, or an overflow row.
    pub facts: Vec<Fact>,
    pub as_names: BTreeMap<u32, String>,
}

/// What a part holds of answers. The default is that of a probe that counts none.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct PartAnswers {
    /// One for each of the part's facts.
    pub rows: Option<Vec<AnswerCounts>>,
    /// By zone, and then by place.
    pub zones: Vec<ZoneFact>,
    pub samples: Vec<Sampled>,
    /// It had more, which is damaged or no longer stored.
    pub is_incomplete: bool,
}
