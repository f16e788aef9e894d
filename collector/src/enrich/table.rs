//! What one database file holds, whatever its format.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use chrono::{DateTime, Utc};
use flate2::read::MultiGzDecoder;
use foldhash::HashMap;

use super::ranges::{Ranges, RangesBuilder};
use super::{Country, mmdb, text};

/// Several times the largest database on offer.
const MAX_SIZE: ByteSize = ByteSize::gib(2);
const MAX_NAME_CHARS: usize = 200;
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

pub struct Table {
    pub format: String,
    pub built: Option<DateTime<Utc>>,
    pub asns: Option<Ranges>,
    pub countries: Option<Ranges>,
    pub as_names: HashMap<u32, Box<str>>,
}

#[derive(Default)]
pub struct TableBuilder {
    pub format: String,
    pub built: Option<DateTime<Utc>>,
    pub asns: RangesBuilder,
    pub countries: RangesBuilder,
    as_names: HashMap<u32, Box<str>>,
}

impl Table {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        ensure!(path.metadata()?.is_file(), "it is not a file");
        let mut bytes = read_bounded(File::open(path)?)?;
        if bytes.starts_with(GZIP_MAGIC) {
            bytes = read_bounded(MultiGzDecoder::new(&bytes[..])).context("its gzip data is damaged")?;
        }
        let is_tar = bytes.get(257..262) == Some(b"ustar");
        ensure!(!is_tar && !bytes.starts_with(b"PK"), "it is an archive; unpack the database inside it");
        let builder = if mmdb::recognises(&bytes) { mmdb::read(&bytes)? } else { text::read(&bytes)? };
        drop(bytes);
        let filled = |ranges: RangesBuilder| Some(ranges.build()).filter(|ranges| ranges.count() > 0);
        Ok(Self {
            format: builder.format,
            built: builder.built,
            asns: filled(builder.asns),
            countries: filled(builder.countries),
            as_names: builder.as_names,
        })
    }
}

impl TableBuilder {
    /// The first name given to an ASN stands.
    pub fn name_asn(&mut self, asn: u32, name: &str) {
        if asn != 0 && !name.trim().is_empty() {
            let printable = name.trim().chars().filter(|letter| !letter.is_control());
            self.as_names.entry(asn).or_insert_with(|| printable.take(MAX_NAME_CHARS).collect());
        }
    }
}

/// Reads `13335` or `AS13335`.
pub fn parse_asn(text: &str) -> Option<u32> {
    text.strip_prefix("AS").or_else(|| text.strip_prefix("as")).unwrap_or(text).parse().ok()
}

/// The value under which a country code is kept in ranges. DB-IP writes `ZZ` for no country.
pub fn country_value(code: &str) -> Option<u32> {
    let country = Country::from_code(code)?;
    Some(if country.code() == "ZZ" { 0 } else { country.to_bits().into() })
}

fn read_bounded(reader: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_SIZE.as_u64() + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_SIZE.as_u64(), "it is larger than {MAX_SIZE}");
    Ok(bytes)
}
