//! What a reader of release 94615ee demands of a page. It stands apart from `catchment_protocol`, so that
//! no change there can change it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use base64::Engine;
use serde::Deserialize;
use serde_json::Value;

const COUNTERS: &str = "udp4 udp6 tcp4 tcp6 edns_queries dnssec_ok_queries transfer_queries \
    truncated_responses authoritative_responses referral_responses outgoing_queries outgoing_transfer_queries \
    outgoing_responses packets kernel_drops interface_drops undecodable_packets tcp_gaps tcp_evictions \
    handshake_evictions incomplete_datagrams table_folded_queries ring_folded_queries clock_steps \
    interface_outages xdp_interfaces";
const HISTOGRAMS: &str = "qtypes opcodes rcodes extended_rcodes udp_query_sizes tcp_query_sizes \
    udp_response_sizes tcp_response_sizes rtt_us";

#[derive(Deserialize)]
pub struct Page {
    pub servers: Vec<Server>,
    pub cursor: String,
    pub more: bool,
}

#[derive(Deserialize)]
pub struct Server {
    pub name: String,
    pub error: Option<String>,
    pub probe: Option<Probe>,
    #[serde(default)]
    pub windows: Vec<Window>,
}

#[derive(Deserialize)]
pub struct Probe {
    pub boot_id: String,
    pub version: String,
    pub clock_ms: i64,
    pub newest_sequence: u64,
}

#[derive(Deserialize)]
pub struct Window {
    sequence: u64,
    start: u32,
    interval_s: u32,
    observed_ms: u32,
    partial: bool,
    anycasts: Vec<String>,
    stats: Value,
    pub distinct_clients: u64,
    #[serde(default)]
    folded_clients: BTreeMap<String, Value>,
    rows: Vec<Vec<Value>>,
}

impl Window {
    /// The queries and RTT samples by anycast. It panics where the release would refuse the window.
    pub fn accepted(&self) -> BTreeMap<String, (u64, u64)> {
        assert!(self.sequence > 0 && 60 % self.interval_s == 0 && self.start.is_multiple_of(self.interval_s));
        assert!(self.partial || self.observed_ms == self.interval_s * 1000);
        assert!(self.anycasts.iter().all(|label| label.len() > 1 && label.ends_with(['4', '6'])));
        self.check_stats();
        for name in ["ipv4", "ipv6", "ipv6_networks"] {
            let text = self.folded_clients.get(name).map_or("", |text| text.as_str().unwrap());
            let registers = base64::engine::general_purpose::STANDARD.decode(text).unwrap();
            assert!([0, 1 << 15].contains(&registers.len()) && registers.iter().all(|&rank| rank <= 50));
        }
        let mut sums = BTreeMap::<_, (u64, u64)>::new();
        for row in &self.rows {
            let source = row[0].as_str().unwrap();
            assert!(source == "*" || source.split('/').next().unwrap().parse::<IpAddr>().is_ok(), "{source}");
            assert!(row.len() == 3 || row.len() >= 8, "{row:?}");
            let [anycast, queries, tcp_queries, samples, sum_us, min_us, max_us] =
                std::array::from_fn(|at| row.get(at + 1).map_or(0, |number| number.as_u64().unwrap()));
            assert!(tcp_queries <= queries && sum_us <= samples * 10_000_000, "{row:?}");
            assert!(min_us.max(max_us) <= u32::MAX.into(), "{row:?}");
            let sum = sums.entry(self.anycasts[anycast as usize].clone()).or_default();
            *sum = (sum.0 + queries, sum.1 + samples);
        }
        let total =
            ["udp4", "udp6", "tcp4", "tcp6"].map(|name| self.stats["queries"][name].as_u64().unwrap_or(0));
        assert_eq!(sums.values().map(|sum| sum.0).sum::<u64>(), total.iter().sum::<u64>());
        sums
    }

    fn check_stats(&self) {
        for group in
            ["queries", "responses", "kinds", "health"].iter().filter_map(|name| self.stats.get(name))
        {
            let group = group.as_object().unwrap();
            assert!(COUNTERS.split(' ').filter_map(|name| group.get(name)).all(Value::is_u64), "{group:?}");
        }
        for histogram in HISTOGRAMS.split(' ').filter_map(|name| self.stats.get(name)) {
            BTreeMap::<u32, u64>::deserialize(histogram).unwrap();
        }
        if let Some(names) = self.stats.get("names") {
            assert!(BTreeMap::<String, u64>::deserialize(names).unwrap().len() <= 256);
        }
    }
}
