//! Writes the documents of samples.

use catchment_protocol::window::Estimate;
use chrono::{DateTime, SecondsFormat};

use super::text::{Writer, address, arrival, flag, milliseconds, number, plain, text};
use crate::model::Sampled;
use crate::model::codes::{qtype_name, rcode_name};

pub fn write(writer: &mut Writer<'_>, sample: &Sampled, out: &mut String) {
    let (key, query) = (sample.key, sample.query);
    let optional = |out: &mut String, field, value: Option<u16>| {
        value.into_iter().for_each(|value| number(out, field, value.into()));
    };
    let mut estimate = Estimate::default();
    estimate.add(sample.weight, sample.response.map_or(0, |response| response.bytes));
    let asked_at = DateTime::from_timestamp_micros(sample.time_us as i64).unwrap_or_default();

    writer.open(out);
    plain(out, "query_time", &asked_at.to_rfc3339_opts(SecondsFormat::Micros, true));
    address(key.client.source(), out);
    writer.network(key.asn, key.country, out);
    arrival(writer.anycast_label(key.anycast), sample.transport, out);
    number(out, "queries", estimate.queries);
    // Every query of the largest window, squared, is beyond a whole number.
    out.extend([",\"variance\":", itoa::Buffer::new().format(estimate.variance as u128)]);
    text(out, "zone", sample.zone());
    if !sample.name.is_empty() {
        text(out, "domain", sample.domain());
        text(out, "name", &sample.name);
        plain(out, "qtype", &qtype_name(sample.qtype));
        number(out, "qclass", sample.qclass.into());
    }
    number(out, "query_flags", query.flags.into());
    number(out, "query_size", query.bytes.into());
    optional(out, "edns_size", query.edns_size);
    flag(out, "dnssec_ok", query.dnssec_ok);
    flag(out, "cookie", query.has_cookie);
    optional(out, "subnet_length", query.subnet_len.map(u16::from));
    match sample.response {
        Some(response) => {
            plain(out, "rcode", &rcode_name(response.rcode));
            optional(out, "extended_error", response.extended_error);
            flag(out, "truncated", response.is_truncated());
            number(out, "response_flags", response.flags.into());
            number(out, "response_size", response.bytes.into());
            number(out, "response_bytes", estimate.response_bytes);
            milliseconds(out, "response_time_ms", response.time_us.into());
        }
        None if sample.responses_unseen => {}
        None => plain(out, "rcode", "none"),
    }
    out.push('}');
}
