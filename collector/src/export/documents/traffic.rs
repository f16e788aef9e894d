//! Writes traffic documents.

use catchment_protocol::window::Source;
use serde_json::Value;

use super::rows::{Row, Subject};
use super::text::{Writer, address, milliseconds, number, plain};
use crate::model::Sums;

pub fn write(writer: &mut Writer<'_>, row: &Row, out: &mut String) {
    let Subject { client, ip_version, asn, country } = row.subject;
    writer.open(out);
    let kind = match client.source() {
        Source::Client(_) => "client",
        Source::Prefix(..) => "prefix",
        Source::Overflow if asn != 0 || country != 0 => "network",
        Source::Overflow => "overflow",
    };
    plain(out, "row_kind", kind);
    address(client.source(), out);
    number(out, "ip_version", ip_version.into());
    writer.network(asn, country, out);
    number(out, "queries", row.sums.counts.queries);
    number(out, "tcp_queries", row.sums.counts.tcp_queries);
    write_anycasts(writer, row, out);
    write_rtt(&row.sums, out);
    row.answers.iter().flat_map(|answers| answers.named()).for_each(|(name, count)| number(out, name, count));
    out.push('}');
}

/// Labels need no escaping: a window with any but plain ones is refused.
fn write_anycasts(writer: &Writer<'_>, row: &Row, out: &mut String) {
    let labels = &writer.part.summary.anycasts;
    let labelled = || row.anycasts.iter().filter_map(|(id, queries)| Some((labels.get(id)?, *queries)));
    out.push_str(r#","anycast":["#);
    for (position, (label, _)) in labelled().enumerate() {
        out.extend([if position == 0 { "\"" } else { ",\"" }, label, "\""]);
    }
    out.push(']');
    for (label, queries) in labelled() {
        out.extend([",\"anycast_", label, "\":", itoa::Buffer::new().format(queries)]);
    }
}

fn write_rtt(sums: &Sums, out: &mut String) {
    let rtt = sums.counts.rtt;
    if let Some(mean_ms) = sums.rtt_mean_ms() {
        number(out, "RTT_queries", rtt.samples);
        milliseconds(out, "RTT_sum", rtt.sum_us);
        milliseconds(out, "RTT_min", rtt.min_us.into());
        milliseconds(out, "RTT_max", rtt.max_us.into());
        out.extend([",\"RTT_avg\":", &Value::from(mean_ms).to_string()]);
    }
    if sums.covered_queries > 0 {
        milliseconds(out, "RTT_weighted_sum", sums.weighted_us);
        number(out, "RTT_weighted_queries", sums.covered_queries);
    }
}
