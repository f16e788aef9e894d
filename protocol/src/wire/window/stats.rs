//! What a window holds about the server as a whole. Every figure adds up across windows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

macro_rules! counters {
    ($(#[$about:meta])* $name:ident { $($(#[$meaning:meta])* $field:ident,)* }) => {
        $(#[$about])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$meaning])* pub $field: u64,)*
        }

        impl $name {
            pub fn merge(&mut self, other: &Self) {
                $(self.$field = self.$field.saturating_add(other.$field);)*
            }

            /// Each counter with its name.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field),)*].into_iter()
            }
        }
    };
}

pub(super) use counters;

counters! {
    /// Messages by transport and IP version.
    Transports {
        udp4,
        udp6,
        tcp4,
        tcp6,
    }
}

impl Transports {
    pub fn total(&self) -> u64 {
        self.named().fold(0, |total, (_, count)| total.saturating_add(count))
    }
}

counters! {
    /// Messages of a kind. Outgoing traffic is in no other figure.
    Kinds {
        /// Queries with an OPT record.
        edns_queries,
        /// Queries with the DO bit.
        dnssec_ok_queries,
        /// Queries for AXFR or IXFR.
        transfer_queries,
        /// Responses with the TC bit.
        truncated_responses,
        /// Responses with the AA bit.
        authoritative_responses,
        /// NOERROR responses without AA or answers whose authority section delegates.
        referral_responses,
        /// Queries that this server sent to others.
        outgoing_queries,
        /// Those of `outgoing_queries` that ask for AXFR or IXFR.
        outgoing_transfer_queries,
        /// Responses that this server received.
        outgoing_responses,
    }
}

counters! {
    /// What the capture saw, and what it could not.
    Health {
        packets,
        /// Packets that the kernel dropped because the capture fell behind.
        kernel_drops,
        /// Packets that the interface dropped.
        interface_drops,
        /// Packets with false lengths or headers cut short.
        undecodable_packets,
        /// Gaps in TCP streams, and streams joined midway.
        tcp_gaps,
        /// TCP streams forgotten for lack of room while a message was incomplete.
        tcp_evictions,
        /// Handshakes forgotten for lack of room before their ACK came.
        handshake_evictions,
        /// Fragmented datagrams that were never completed.
        incomplete_datagrams,
        /// Queries whose client row was folded because the table was full.
        table_folded_queries,
        /// Queries whose client row was folded later, to make room in the ring.
        ring_folded_queries,
        /// Steps back of the clock by more than one interval.
        clock_steps,
        /// Times that an interface went down or away.
        interface_outages,
        /// Interfaces with an XDP program, whose traffic may bypass the capture.
        xdp_interfaces,
    }
}

/// Counts by a numeric code or by the lower bound of a bucket. Empty entries are left out.
pub type Histogram = BTreeMap<u32, u64>;

/// The width of a size bucket in bytes, as in RSSAC002.
pub const SIZE_BUCKET_BYTES: u32 = 16;
/// The lower bound of the last bucket of query sizes.
pub const LAST_QUERY_SIZE_BUCKET: u32 = 288;
/// The lower bound of the last bucket of response sizes.
pub const LAST_RESPONSE_SIZE_BUCKET: u32 = 4096;

/// The server's figures. They are exact, except for `names`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pub queries: Transports,
    pub responses: Transports,
    pub kinds: Kinds,
    pub health: Health,
    /// Queries by the type of their first question.
    pub qtypes: Histogram,
    /// Queries by opcode.
    pub opcodes: Histogram,
    /// Responses by the header's four bits.
    pub rcodes: Histogram,
    /// Responses whose OPT record extends the code beyond 15. Each is in `rcodes` too, by its low bits.
    pub extended_rcodes: Histogram,
    pub udp_query_sizes: Histogram,
    pub tcp_query_sizes: Histogram,
    pub udp_response_sizes: Histogram,
    pub tcp_response_sizes: Histogram,
    /// RTT samples by the bucket's lower bound in microseconds.
    pub rtt_us: Histogram,
    /// The busiest names, in lower case and RFC 1035 presentation form, with their estimated queries.
    pub names: BTreeMap<String, u64>,
}

impl Stats {
    pub fn merge(&mut self, other: &Self) {
        self.queries.merge(&other.queries);
        self.responses.merge(&other.responses);
        self.kinds.merge(&other.kinds);
        self.health.merge(&other.health);
        add(&mut self.qtypes, &other.qtypes);
        add(&mut self.opcodes, &other.opcodes);
        add(&mut self.rcodes, &other.rcodes);
        add(&mut self.extended_rcodes, &other.extended_rcodes);
        add(&mut self.udp_query_sizes, &other.udp_query_sizes);
        add(&mut self.tcp_query_sizes, &other.tcp_query_sizes);
        add(&mut self.udp_response_sizes, &other.udp_response_sizes);
        add(&mut self.tcp_response_sizes, &other.tcp_response_sizes);
        add(&mut self.rtt_us, &other.rtt_us);
        add(&mut self.names, &other.names);
    }

    /// Each histogram with its name.
    pub fn histograms(&self) -> [(&'static str, &Histogram); 9] {
        [
            ("qtypes", &self.qtypes),
            ("opcodes", &self.opcodes),
            ("rcodes", &self.rcodes),
            ("extended_rcodes", &self.extended_rcodes),
            ("udp_query_sizes", &self.udp_query_sizes),
            ("tcp_query_sizes", &self.tcp_query_sizes),
            ("udp_response_sizes", &self.udp_response_sizes),
            ("tcp_response_sizes", &self.tcp_response_sizes),
            ("rtt_us", &self.rtt_us),
        ]
    }
}

pub(super) fn add<K: Ord + Clone>(into: &mut BTreeMap<K, u64>, from: &BTreeMap<K, u64>) {
    for (key, count) in from {
        let total = into.entry(key.clone()).or_default();
        *total = total.saturating_add(*count);
    }
}
