//! Reads the MaxMind DB format, with the field names of MaxMind, DB-IP, IPinfo and ip-location-db.

use std::collections::hash_map::Entry;
use std::io::{self, Read};

use anyhow::{Context, ensure};
use chrono::DateTime;
use foldhash::HashMap;
use maxminddb::{Reader, WithinOptions};
use serde::Deserialize;

use super::table::{TableBuilder, country_value};
use crate::input::parse_asn;

const METADATA_MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";
/// The format keeps its metadata within this many bytes of the end.
const METADATA_BYTES: usize = 128 * 1024;

#[derive(Deserialize, Default)]
struct Record<'a> {
    autonomous_system_number: Option<u32>,
    autonomous_system_organization: Option<&'a str>,
    asn: Option<Asn<'a>>,
    as_name: Option<&'a str>,
    /// IPinfo's ASN-only files use this for `as_name`.
    name: Option<&'a str>,
    country: Option<Place<'a>>,
    country_code: Option<&'a str>,
    /// DB-IP's ISP files and MaxMind's Enterprise file keep the network here.
    #[serde(default, borrow)]
    traits: Traits<'a>,
}

#[derive(Deserialize, Default)]
struct Traits<'a> {
    autonomous_system_number: Option<u32>,
    autonomous_system_organization: Option<&'a str>,
    isp: Option<&'a str>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Asn<'a> {
    Number(u32),
    Text(&'a str),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Place<'a> {
    /// A code in IPinfo's older files, and a name beside `country_code` in its newer ones.
    Text(&'a str),
    Map {
        iso_code: Option<&'a str>,
    },
}

impl Record<'_> {
    fn asn(&self) -> u32 {
        let other = self.asn.as_ref().and_then(|asn| match *asn {
            Asn::Number(number) => Some(number),
            Asn::Text(text) => parse_asn(text),
        });
        self.autonomous_system_number.or(other).or(self.traits.autonomous_system_number).unwrap_or(0)
    }

    fn as_name(&self) -> &str {
        let nested = self.traits.autonomous_system_organization.or(self.traits.isp);
        self.autonomous_system_organization.or(self.as_name).or(self.name).or(nested).unwrap_or_default()
    }

    /// `registered_country` is left out: it says where the holder is, not where the queries come from.
    fn country(&self) -> u32 {
        let nested = self.country.as_ref().and_then(|place| match *place {
            Place::Text(text) => Some(text),
            Place::Map { iso_code } => iso_code,
        });
        self.country_code.or(nested).and_then(country_value).unwrap_or(0)
    }
}

/// Reads the content to its end, and keeps only the last of it.
pub fn recognises(mut content: impl Read) -> io::Result<bool> {
    let mut tail = Vec::new();
    while content.by_ref().take(8 * METADATA_BYTES as u64).read_to_end(&mut tail)? > 0 {
        tail.drain(..tail.len().saturating_sub(METADATA_BYTES));
    }
    Ok(memchr::memmem::find(&tail, METADATA_MARKER).is_some())
}

pub fn read(bytes: &[u8]) -> anyhow::Result<TableBuilder> {
    read_networks(bytes).context("it is a damaged .mmdb file")
}

fn read_networks(bytes: &[u8]) -> anyhow::Result<TableBuilder> {
    let reader = Reader::from_source(bytes)?;
    let metadata = reader.metadata();
    let mut table = TableBuilder::default();
    table.format = format!("mmdb ({:.80})", metadata.database_type);
    table.built = i64::try_from(metadata.build_epoch).ok().and_then(|at| DateTime::from_timestamp(at, 0));
    // A tree has one leaf more than it has nodes. Far more means that its links run in circles.
    let most_networks = 4 * (metadata.node_count as usize + 1);
    let mut decoded = HashMap::default();
    let options = WithinOptions::default().include_networks_without_data();
    for (seen, found) in reader.networks(options)?.enumerate() {
        ensure!(seen < most_networks, "its search tree has a cycle");
        let found = found?;
        let Some(offset) = found.offset() else { continue };
        let (asn, country) = match decoded.entry(offset) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => {
                let record: Record = found.decode()?.unwrap_or_default();
                table.name_asn(record.asn(), record.as_name());
                *unknown.insert((record.asn(), record.country()))
            }
        };
        let network = found.network()?;
        table.asns.add_disjoint(network.network(), network.broadcast(), asn);
        table.countries.add_disjoint(network.network(), network.broadcast(), country);
    }
    Ok(table)
}
