//! The fields of each kind of document, and their types.

use catchment_protocol::window::{AnswerCounts, Health, Kinds, Transports};
use serde_json::{Map, Value, json};

use super::documents::{QUERY_TYPES, RESPONSE_CODES};
use super::indices::IndexKind;
use crate::model::RESPONSE_TIME_BANDS;

const NETWORK_NAMES: [&str; 5] = ["prefix", "as_name", "country", "subregion", "region"];

pub(super) fn of(kind: IndexKind) -> Value {
    match kind {
        IndexKind::Traffic => traffic_mappings(),
        IndexKind::Servers => server_mappings(),
        IndexKind::Zones => zone_mappings(),
        IndexKind::Samples => sample_mappings(),
        IndexKind::Events => event_mappings(),
    }
}

fn typed<'a>(kind: &str, names: impl IntoIterator<Item = &'a str>) -> Map<String, Value> {
    names.into_iter().map(|name| (name.to_owned(), json!({"type": kind}))).collect()
}

fn coded(codes: &[(u32, &'static str)]) -> Vec<&'static str> {
    codes.iter().map(|&(_, name)| name).chain(["other"]).collect()
}

fn counts_by_name((group, names): (&str, Vec<&str>)) -> (String, Value) {
    (group.into(), json!({"properties": typed("long", names)}))
}

fn traffic_mappings() -> Value {
    let mut fields =
        typed("keyword", ["location", "dns", "row_kind", "anycast"].into_iter().chain(NETWORK_NAMES));
    fields.extend(typed("long", AnswerCounts::default().named().map(|(name, _)| name)));
    fields.extend(typed("ip", ["ip_address"]));
    fields.extend(typed("byte", ["ip_version", "interval_s"]));
    fields.extend(typed(
        "long",
        ["as_number", "queries", "tcp_queries", "RTT_queries", "RTT_weighted_queries"],
    ));
    fields.extend(typed("double", ["RTT_sum", "RTT_min", "RTT_max", "RTT_avg", "RTT_weighted_sum"]));
    json!({
        "dynamic_templates": [{"anycasts": {"match": "anycast_*", "mapping": {"type": "long"}}}],
        "properties": fields,
    })
}

fn server_mappings() -> Value {
    let mut fields = typed("keyword", ["location", "dns", "digest"]);
    fields.extend(typed("boolean", ["partial"]));
    fields.extend(typed("byte", ["interval_s"]));
    let counts =
        ["observed_ms", "queries", "responses", "distinct_clients", "documents", "export_folded_queries"];
    fields.extend(typed("long", counts));
    let transports = || Transports::default().named().map(|(name, _)| name).collect();
    let groups: [(&str, Vec<&str>); 6] = [
        ("queries_by_transport", transports()),
        ("responses_by_transport", transports()),
        ("kinds", Kinds::default().named().map(|(name, _)| name).collect()),
        ("health", Health::default().named().map(|(name, _)| name).collect()),
        ("qtypes", coded(QUERY_TYPES)),
        ("rcodes", coded(RESPONSE_CODES)),
    ];
    fields.extend(groups.map(counts_by_name));
    json!({"dynamic": false, "properties": fields})
}

fn zone_mappings() -> Value {
    let mut fields = typed("keyword", ["location", "dns", "zone", "anycast", "transport"]);
    fields.extend(typed("byte", ["ip_version", "interval_s"]));
    let counts = ["queries", "responses", "response_bytes", "timed_responses", "response_time_count"];
    fields.extend(typed("long", counts));
    fields.extend(typed("double", ["response_time_sum_ms"]));
    let bands = RESPONSE_TIME_BANDS.iter().map(|&(_, name)| name).collect();
    let groups =
        [("qtypes", coded(QUERY_TYPES)), ("rcodes", coded(RESPONSE_CODES)), ("response_times", bands)];
    fields.extend(groups.map(counts_by_name));
    json!({"dynamic": false, "properties": fields})
}

fn sample_mappings() -> Value {
    let names = ["location", "dns", "anycast", "transport", "name", "zone", "domain", "qtype", "rcode"];
    let mut fields = typed("keyword", names.into_iter().chain(NETWORK_NAMES));
    fields.extend(typed("date", ["query_time"]));
    fields.extend(typed("ip", ["ip_address"]));
    fields.extend(typed("byte", ["ip_version", "interval_s"]));
    fields.extend(typed("long", ["as_number", "queries", "response_bytes"]));
    fields.extend(typed("double", ["variance", "response_time_ms"]));
    fields.extend(typed("boolean", ["dnssec_ok", "cookie", "truncated"]));
    let of_query = ["qclass", "query_flags", "query_size", "edns_size", "subnet_length"];
    fields.extend(typed(
        "integer",
        of_query.into_iter().chain(["response_flags", "response_size", "extended_error"]),
    ));
    json!({"dynamic": false, "properties": fields})
}

fn event_mappings() -> Value {
    let mut fields = typed("keyword", ["kind", "location", "dns"]);
    fields.extend(typed("text", ["message"]));
    json!({"dynamic": false, "properties": fields})
}
