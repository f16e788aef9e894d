//! Writes traffic documents. There are millions, so their text is put together by hand from pieces
//! that are escaped once for each part.

use std::fmt::Write;

use catchment_protocol::window::Source;
use foldhash::HashMap;
use serde_json::Value;

use super::rows::{Row, Subject};
use crate::enrich::Country;
use crate::model::{Part, Sums};
use crate::time::rfc3339;

pub struct Writer<'a> {
    part: &'a Part,
    /// The fields that all of the part's documents share.
    opening: String,
    /// The fields of each ASN and of each country that has come up.
    asns: HashMap<u32, String>,
    countries: HashMap<u16, String>,
}

impl<'a> Writer<'a> {
    pub fn new(part: &'a Part) -> Self {
        let summary = &part.summary;
        let mut opening = format!(r#"{{"timestamp":"{}""#, rfc3339(summary.start));
        number(&mut opening, "interval_s", summary.interval_s.into());
        opening += &(text_field("location", &summary.location) + &text_field("dns", &summary.server));
        Self { part, opening, asns: HashMap::default(), countries: HashMap::default() }
    }

    pub fn write(&mut self, row: &Row, out: &mut String) {
        let Subject { client, ip_version, asn, country } = row.subject;
        out.push_str(&self.opening);
        // Writing to a string cannot fail.
        let _ = match client.source() {
            Source::Client(address) => write!(out, r#","row_kind":"client","ip_address":"{address}""#),
            prefix @ Source::Prefix(..) => write!(out, r#","row_kind":"prefix","prefix":"{prefix}""#),
            Source::Overflow if asn != 0 || country != 0 => out.write_str(r#","row_kind":"network""#),
            Source::Overflow => out.write_str(r#","row_kind":"overflow""#),
        };
        number(out, "ip_version", ip_version.into());
        out.push_str(self.asns.entry(asn).or_insert_with(|| asn_fields(asn, self.part)));
        out.push_str(self.countries.entry(country).or_insert_with(|| country_fields(country)));
        number(out, "queries", row.sums.counts.queries);
        number(out, "tcp_queries", row.sums.counts.tcp_queries);
        self.write_anycasts(row, out);
        write_rtt(&row.sums, out);
        out.push('}');
    }

    /// Labels need no escaping: a window with any but plain ones is refused.
    fn write_anycasts(&self, row: &Row, out: &mut String) {
        let labels = &self.part.summary.anycasts;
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

fn asn_fields(asn: u32, part: &Part) -> String {
    let name = part.as_names.get(&asn).map(|name| text_field("as_name", name));
    format!(r#","as_number":{}{}"#, if asn == 0 { -1 } else { i64::from(asn) }, name.unwrap_or_default())
}

fn country_fields(bits: u16) -> String {
    let Some(country) = Country::from_bits(bits) else { return String::new() };
    let fields =
        [("country", Some(country.code())), ("subregion", country.subregion()), ("region", country.region())];
    fields.into_iter().filter_map(|(field, text)| Some(text_field(field, text?))).collect()
}

fn text_field(field: &str, text: &str) -> String {
    format!(r#","{field}":{}"#, Value::from(text))
}

fn number(out: &mut String, field: &str, value: u64) {
    out.extend([",\"", field, "\":", itoa::Buffer::new().format(value)]);
}

fn milliseconds(out: &mut String, field: &str, microseconds: u64) {
    number(out, field, microseconds / 1000);
    // The leading 1 keeps the zeros of the fraction.
    out.extend([".", &itoa::Buffer::new().format(1000 + microseconds % 1000)[1..]]);
}
