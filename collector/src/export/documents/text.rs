//! The fields that documents share. There are millions of documents, so their text is put together by hand
//! from pieces that are escaped once for each part.

use std::fmt::Write;

use catchment_protocol::anycast::split_label;
use catchment_protocol::window::{Source, Transport};
use foldhash::HashMap;
use serde_json::Value;

use crate::enrich::Country;
use crate::model::Part;
use crate::time::rfc3339;

pub struct Writer<'a> {
    pub part: &'a Part,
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

    pub fn open(&self, out: &mut String) {
        out.push_str(&self.opening);
    }

    pub fn network(&mut self, asn: u32, country: u16, out: &mut String) {
        out.push_str(self.asns.entry(asn).or_insert_with(|| asn_fields(asn, self.part)));
        out.push_str(self.countries.entry(country).or_insert_with(|| country_fields(country)));
    }

    /// Empty for an id that the part does not name.
    pub fn anycast_label(&self, id: u16) -> &'a str {
        self.part.summary.anycasts.get(&id).map_or("", String::as_str)
    }
}

pub fn address(source: Source, out: &mut String) {
    // Writing to a string cannot fail.
    let _ = match source {
        Source::Client(address) => write!(out, r#","ip_address":"{address}""#),
        Source::Prefix(..) => write!(out, r#","prefix":"{source}""#),
        Source::Overflow => Ok(()),
    };
}

/// How a message came. Labels need no escaping: a window with any but plain ones is refused.
pub fn arrival(anycast: &str, transport: Transport, out: &mut String) {
    if let Some((_, ip_version)) = split_label(anycast) {
        plain(out, "anycast", anycast);
        number(out, "ip_version", ip_version.into());
    }
    plain(out, "transport", transport.name());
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

pub fn text(out: &mut String, field: &str, text: &str) {
    match text.bytes().all(|byte| byte >= b' ' && byte != b'"' && byte != b'\\') {
        true => plain(out, field, text),
        false => out.push_str(&text_field(field, text)),
    }
}

/// For text that needs no escaping.
pub fn plain(out: &mut String, field: &str, text: &str) {
    out.extend([",\"", field, "\":\"", text, "\""]);
}

pub fn flag(out: &mut String, field: &str, is_set: bool) {
    out.extend([",\"", field, if is_set { "\":true" } else { "\":false" }]);
}

pub fn number(out: &mut String, field: &str, value: u64) {
    out.extend([",\"", field, "\":", itoa::Buffer::new().format(value)]);
}

pub fn milliseconds(out: &mut String, field: &str, microseconds: u64) {
    number(out, field, microseconds / 1000);
    // The leading 1 keeps the zeros of the fraction.
    out.extend([".", &itoa::Buffer::new().format(1000 + microseconds % 1000)[1..]]);
}
