//! Reads CSV files of address ranges: those of ip-location-db, DB-IP and IPinfo, and an operator's own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::table::{TableBuilder, country_value};
use crate::input::{Row, Rows, parse_asn};

const START: &[&str] = &["start", "ip_start", "start_ip", "ip_range_start", "range_start", "ip_from"];
const END: &[&str] = &["end", "ip_end", "end_ip", "ip_range_end", "range_end", "ip_to"];
const ASN: &[&str] = &["asn", "as_number", "autonomous_system_number"];
const AS_NAME: &[&str] = &["as_name", "autonomous_system_organization", "name", "isp_name", "organization"];
const COUNTRY: &[&str] = &["country_code", "country"];
/// DB-IP's codes, with the one for none. All but `EU`, `OC` and `AN` are also countries.
const CONTINENTS: [&str; 9] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA", "ZZ", ""];
/// The widths of DB-IP's two ISP files, each with the column of the ASN. The name is in the one before.
const ISP_FILES: [(usize, usize); 2] = [(9, 5), (18, 15)];

/// What is in which column.
#[derive(Default)]
pub struct Layout {
    start: usize,
    end: usize,
    asn: Option<usize>,
    as_name: Option<usize>,
    /// Where this is the column of the ASN too, each row has one or the other.
    country: Option<usize>,
    continent: Option<usize>,
}

impl Layout {
    /// Tells the layout by the first rows, and passes over any title and heading. `None` if it is no such file.
    pub fn find(rows: &mut Rows<'_>) -> Option<Self> {
        let heading =
            rows.find(|row| row.column_named(START).and(row.column_named(END)).map(|_| row.clone()));
        let first_line = match &heading {
            Some((line, _)) => line + 1,
            None => rows.find(range_columns)?.0,
        };
        let above = rows.sample().into_iter().take_while(|row| row.line < first_line).last();
        rows.skip_to(first_line);
        let (heading, sample) = (heading.map(|(_, row)| row).or(above).unwrap_or_default(), rows.sample());
        let (start, end) = (heading.column_named(START).zip(heading.column_named(END)))
            .or_else(|| range_columns(sample.first()?))
            .unwrap_or((0, 1));
        // A heading such as `country` may stand over names, with the codes elsewhere.
        let named = |names, parse: fn(&str) -> Option<u32>| {
            heading
                .column_named(names)
                .filter(|&column| sample.iter().any(|row| parse(row.get(column)).is_some()))
        };
        let (asn, country) = (named(ASN, parse_asn), named(COUNTRY, country_value));
        let layout = Self { start, end, as_name: heading.column_named(AS_NAME), ..Self::default() };
        Some(match asn.or(country) {
            Some(_) => Self { asn, country, as_name: layout.as_name.or(asn.map(|asn| asn + 1)), ..layout },
            None => layout.by_position(&sample),
        })
    }

    fn by_position(self, sample: &[Row]) -> Self {
        let after = |column: usize| {
            let next = sample.iter().filter_map(|row| row.filled().find(|&(filled, _)| filled > column));
            next.map(|(filled, _)| filled).min().unwrap_or(column + 1)
        };
        let is_value = |field: &str| parse_asn(field).or(country_value(field)).is_some();
        let third = Some(after(self.end))
            .filter(|&column| sample.iter().any(|row| is_value(row.get(column))))
            .unwrap_or(self.end + 1);
        let fourth = after(third);
        let countries = || sample.iter().map(|row| row.get(fourth)).filter(|code| !code.is_empty());
        let has_continents = sample.iter().all(|row| CONTINENTS.contains(&row.get(third)))
            && countries().next().is_some()
            && countries().all(|code| country_value(code).is_some());
        if !has_continents {
            return Self { asn: Some(third), country: Some(third), as_name: Some(fourth), ..self };
        }
        let asn = ISP_FILES.into_iter().map(|(width, asn)| (width + self.start, asn + self.start)).find(
            |&(width, asn)| {
                sample.iter().all(|row| row.width() == width)
                    && sample.iter().all(|row| row.get(asn).is_empty() || parse_asn(row.get(asn)).is_some())
            },
        );
        let asn = asn.map(|(_, column)| column);
        Self { continent: Some(third), country: Some(fourth), asn, as_name: asn.map(|asn| asn - 1), ..self }
    }

    pub fn read(&self, mut rows: Rows<'_>) -> anyhow::Result<TableBuilder> {
        let mut table = TableBuilder::default();
        table.format = "csv".into();
        while let Some(row) = rows.next()? {
            self.add(row, &mut table)?;
        }
        Ok(table)
    }

    fn add(&self, row: &Row, table: &mut TableBuilder) -> anyhow::Result<()> {
        let first = row.parse(self.start, "an IP address", parse_address)?;
        let last = row.parse(self.end, "an IP address", parse_address)?;
        let is_range = first.is_ipv4() == last.is_ipv4() && first <= last;
        if let Some(column) = self.continent {
            row.parse(column, "a continent, as in the rows above", |code| {
                CONTINENTS.iter().find(|&&known| known == code)
            })?;
        }
        if let Some(column) = self.asn.into_iter().chain(self.country).min() {
            // A row that stops before its values was cut short.
            row.parse(column, "an ASN or a country code", |_| (column < row.width()).then_some(()))?;
        }
        let filled = |column: Option<usize>| column.filter(|&column| !row.get(column).is_empty());
        let (mut asn, mut country) = (filled(self.asn), filled(self.country));
        let mut expected = "a country code such as SE";
        if let Some(column) = asn.filter(|_| asn == country) {
            *if parse_asn(row.get(column)).is_some() { &mut country } else { &mut asn } = None;
            expected = "an ASN such as 64500 or a country code such as SE";
        }
        if asn.or(country).is_some() {
            row.parse(self.end, "an address at or after the range's start", |_| is_range.then_some(()))?;
        }
        if let Some(column) = asn {
            let asn = row.parse(column, "an ASN such as 64500", parse_asn)?;
            if let Some(column) = self.as_name {
                table.name_asn(asn, row.parse(column, "a name; close its quote", unless_swallowing)?);
            }
            table.asns.add(first, last, asn);
        }
        if let Some(column) = country {
            table.countries.add(first, last, row.parse(column, expected, country_value)?);
        }
        Ok(())
    }
}

/// The columns of a range's start and end. A row with one address counts, so that it is refused if it is
/// damaged, and not taken for a title.
fn range_columns(row: &Row) -> Option<(usize, usize)> {
    let fields: Vec<_> = row.filled().collect();
    if fields.first()?.1.parse::<IpNet>().is_ok() {
        return None;
    }
    let is_number = |(_, field): &(usize, &str)| field.parse::<u128>().is_ok();
    let written = fields.iter().position(|(_, field)| field.parse::<IpAddr>().is_ok());
    let at = written.or_else(|| fields.windows(2).position(|pair| pair.iter().all(is_number)))?;
    let is_end = at > 0 && fields.get(at + 1).is_none_or(|(_, field)| field.parse::<IpAddr>().is_err());
    let at = at - usize::from(written.is_some() && is_end);
    Some((fields[at].0, fields.get(at + 1).map_or(fields[at].0 + 1, |(column, _)| *column)))
}

/// A name, unless a stray quote made it take in the rows after it.
fn unless_swallowing(name: &str) -> Option<&str> {
    let is_row = |line: &str| line.split([',', ';', '\t', '|']).filter_map(parse_address).nth(1).is_some();
    (!name.lines().skip(1).any(is_row)).then_some(name)
}

/// An address as usual, or as the decimal number of the `-num` files.
fn parse_address(text: &str) -> Option<IpAddr> {
    let ipv4 = || text.parse().ok().map(|bits| Ipv4Addr::from_bits(bits).into());
    let ipv6 = || text.parse().ok().map(|bits| Ipv6Addr::from_bits(bits).into());
    text.parse().ok().or_else(ipv4).or_else(ipv6)
}
