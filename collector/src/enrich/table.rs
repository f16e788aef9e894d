//! What one database file holds, whatever its format.

use chrono::{DateTime, Utc};
use foldhash::HashMap;

use super::Country;
use super::ranges::{Ranges, RangesBuilder};

const MAX_NAME_CHARS: usize = 200;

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

impl TableBuilder {
    pub fn build(self) -> Table {
        let filled = |ranges: RangesBuilder| Some(ranges.build()).filter(|ranges| ranges.count() > 0);
        Table {
            format: self.format,
            built: self.built,
            asns: filled(self.asns),
            countries: filled(self.countries),
            as_names: self.as_names,
        }
    }

    /// The first name given to an ASN stands.
    pub fn name_asn(&mut self, asn: u32, name: &str) {
        if asn != 0 && !name.trim().is_empty() {
            let printable = name.trim().chars().filter(|letter| !letter.is_control());
            self.as_names.entry(asn).or_insert_with(|| printable.take(MAX_NAME_CHARS).collect());
        }
    }
}

/// The value under which a country code is kept in ranges. DB-IP writes `ZZ` for no country.
pub fn country_value(code: &str) -> Option<u32> {
    let country = Country::from_code(code)?;
    Some(if country.code() == "ZZ" { 0 } else { country.to_bits().into() })
}
