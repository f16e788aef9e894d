//! The document about one server in one part.

use catchment_protocol::window::Histogram;
use serde_json::{Value, json};

use crate::model::Summary;
use crate::time::rfc3339;

/// Any other type counts as `other`, so that no client can add fields to an index.
pub const QUERY_TYPES: &[(u32, &str)] = &[
    (1, "A"),
    (2, "NS"),
    (5, "CNAME"),
    (6, "SOA"),
    (10, "NULL"),
    (12, "PTR"),
    (13, "HINFO"),
    (15, "MX"),
    (16, "TXT"),
    (28, "AAAA"),
    (33, "SRV"),
    (35, "NAPTR"),
    (43, "DS"),
    (44, "SSHFP"),
    (46, "RRSIG"),
    (47, "NSEC"),
    (48, "DNSKEY"),
    (50, "NSEC3"),
    (52, "TLSA"),
    (59, "CDS"),
    (60, "CDNSKEY"),
    (64, "SVCB"),
    (65, "HTTPS"),
    (251, "IXFR"),
    (252, "AXFR"),
    (255, "ANY"),
    (257, "CAA"),
];

/// By the four bits of the header.
pub const RESPONSE_CODES: &[(u32, &str)] = &[
    (0, "NOERROR"),
    (1, "FORMERR"),
    (2, "SERVFAIL"),
    (3, "NXDOMAIN"),
    (4, "NOTIMP"),
    (5, "REFUSED"),
    (6, "YXDOMAIN"),
    (7, "YXRRSET"),
    (8, "NXRRSET"),
    (9, "NOTAUTH"),
    (10, "NOTZONE"),
];

pub fn document(summary: &Summary, documents: usize, folded_queries: u64, digest: &str) -> Value {
    let stats = &summary.stats;
    json!({
        "timestamp": rfc3339(summary.start),
        "interval_s": summary.interval_s,
        "location": summary.location,
        "dns": summary.server,
        "observed_ms": summary.observed_ms,
        "partial": summary.partial,
        "queries": stats.queries.total(),
        "responses": stats.responses.total(),
        "distinct_clients": summary.distinct_clients,
        "queries_by_transport": stats.queries,
        "responses_by_transport": stats.responses,
        "qtypes": named(&stats.qtypes, QUERY_TYPES),
        "rcodes": named(&stats.rcodes, RESPONSE_CODES),
        "kinds": stats.kinds,
        "health": stats.health,
        "documents": documents,
        "export_folded_queries": summary.folded_queries.saturating_add(folded_queries),
        "digest": digest,
    })
}

pub fn name_of(code: u32, names: &[(u32, &'static str)]) -> &'static str {
    names.iter().find(|(known, _)| *known == code).map_or("other", |(_, name)| name)
}

fn named(histogram: &Histogram, names: &[(u32, &'static str)]) -> Value {
    let mut counts = json!({});
    for (code, &count) in histogram {
        let name = name_of(*code, names);
        counts[name] = counts[name].as_u64().unwrap_or(0).saturating_add(count).into();
    }
    counts
}
