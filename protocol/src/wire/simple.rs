//! The simple API that probe and middleware answer, for `curl` and scripts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::wire::anycast::Anycasts;
use crate::wire::secret::Secret;
use crate::wire::window::Rtt;

pub const PROBE_PORT: u16 = 8051;
pub const MIDDLEWARE_PORT: u16 = 8052;
pub const COLLECTOR_PORT: u16 = 8053;

pub const TRAFFIC_PATH: &str = "/";
pub const CONFIG_PATH: &str = "/config";
pub const DELETE_CONFIG_PATH: &str = "/configDel";
pub const PROBES_PATH: &str = "/probes";
pub const DELETE_PROBES_PATH: &str = "/deleteProbes";
pub const HEALTH_PATH: &str = "/healthz";
pub const METRICS_PATH: &str = "/metrics";

/// A probe answers a `DELETE /` that repeats the last one's key with the same traffic as before.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// With `wait=SECONDS`, how long the caller will wait for an answer (RFC 7240, section 4.3).
pub const PREFER: &str = "prefer";

/// The body of every error: `{"error": "…"}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}

/// A probe's answer to `GET /` and `DELETE /`. `T` lets it serialise clients from a compact form.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Traffic<T = BTreeMap<String, ClientTraffic>> {
    pub dns: String,
    pub location: String,
    /// See [`timestamp`].
    pub timestamp: String,
    pub traffic: T,
}

/// One client's counts. RTTs are milliseconds, and absent without a sample.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ClientTraffic<A = BTreeMap<String, u64>> {
    pub queries: u64,
    /// Queries by label, such as `a4`.
    pub anycast: A,
    #[serde(rename = "RTT_queries", skip_serializing_if = "Option::is_none")]
    pub rtt_samples: Option<u64>,
    #[serde(rename = "RTT_sum", skip_serializing_if = "Option::is_none")]
    pub rtt_sum_ms: Option<f64>,
    #[serde(rename = "RTT_min", skip_serializing_if = "Option::is_none")]
    pub rtt_min_ms: Option<f64>,
    #[serde(rename = "RTT_max", skip_serializing_if = "Option::is_none")]
    pub rtt_max_ms: Option<f64>,
}

impl<A> ClientTraffic<A> {
    pub fn new(queries: u64, anycast: A, rtt: Rtt) -> Self {
        let rtt_samples = (rtt.samples > 0).then_some(rtt.samples);
        let ms = |us: u64| rtt_samples.map(|_| us as f64 / 1000.0);
        let (rtt_min_ms, rtt_max_ms) = (ms(rtt.min_us.into()), ms(rtt.max_us.into()));
        Self { queries, anycast, rtt_samples, rtt_sum_ms: ms(rtt.sum_us), rtt_min_ms, rtt_max_ms }
    }
}

/// Unix seconds as the simple API writes them: `2026-04-01 17:32:15`, in UTC.
pub fn timestamp(unix_s: i64) -> String {
    chrono::DateTime::from_timestamp(unix_s, 0).unwrap_or_default().format("%Y-%m-%d %H:%M:%S").to_string()
}

/// The body of `POST /config`, and a probe's answer to every request about its anycasts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    pub anycast: Anycasts,
}

/// The body of `DELETE /config`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoveAnycasts {
    pub anycast: Vec<String>,
}

/// A middleware's answer to a forwarded request: each probe's outcome under its name.
pub type ByProbe<T> = BTreeMap<String, Outcome<T>>;

/// What one probe answered, or `{"error": "…"}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Outcome<T> {
    Failed { error: String },
    Answered(T),
}

/// The body of `POST /probes`, and the answer to every request about the list.
pub type ProbeList = BTreeMap<String, ProbeEntry>;

/// One probe in a middleware's list: its addresses, or a `url` in their place.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProbeEntry {
    pub ipv4: String,
    pub ipv6: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// One or more pins, set apart by commas. Kept when omitted; `""` removes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// Never in an answer. Kept when omitted; `""` removes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
    /// In answers, whether the probe has a token of its own. Ignored in requests.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_token: bool,
}
