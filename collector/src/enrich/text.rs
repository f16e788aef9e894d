//! Reads the text formats: pyasn's table of prefixes, and ip-location-db's CSV files of ranges.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, bail, ensure};
use catchment_protocol::window::Source;
use csv::StringRecord;

use super::table::{TableBuilder, country_value, parse_asn};

const FORMATS: &str = "expected a whole .mmdb file, a pyasn table or an ip-location-db CSV file";

pub fn read(bytes: &[u8]) -> anyhow::Result<TableBuilder> {
    let text = decode(bytes);
    let text = text.trim_start_matches('\u{feff}');
    ensure!(!text.contains('\0'), "it is cut short or of an unknown format; {FORMATS}");
    match text.lines().map(str::trim).find(|line| is_data(line)) {
        Some(line) if line.contains(',') => read_csv(text),
        Some(_) => read_pyasn(text),
        None => bail!("it is empty; {FORMATS}"),
    }
}

fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units).into()
}

fn is_data(line: &str) -> bool {
    !line.is_empty() && !line.starts_with([';', '#'])
}

fn read_pyasn(text: &str) -> anyhow::Result<TableBuilder> {
    let mut table = TableBuilder::default();
    table.format = "pyasn".into();
    let (mut announced, mut found) = (0u64, 0u64);
    for (line, number) in text.lines().map(str::trim).zip(1u64..) {
        if !is_data(line) {
            announced = announced.saturating_add(announced_prefixes(line).unwrap_or(0));
            continue;
        }
        let (first, last, asn) = parse_prefix_line(line)
            .with_context(|| format!("line {number} is not a prefix and an ASN; {FORMATS}"))?;
        table.asns.add(first, last, asn);
        found += 1;
    }
    ensure!(
        found >= announced,
        "it is cut short: its header announces {announced} prefixes, but it has {found} \
         (if you removed some, remove the header too)"
    );
    Ok(table)
}

/// The count in a comment such as `; Prefixes-v4 : 130`.
fn announced_prefixes(comment: &str) -> Option<u64> {
    let (name, count) = comment.split_once(':')?;
    name.trim_start_matches([';', ' ']).starts_with("Prefixes").then(|| count.trim().parse().ok())?
}

fn parse_prefix_line(line: &str) -> Option<(IpAddr, IpAddr, u32)> {
    let mut words = line.split_whitespace();
    let Source::Prefix(first, length) = words.next()?.parse().ok()? else { return None };
    let last = match first {
        IpAddr::V4(first) => {
            (first | Ipv4Addr::from_bits(u32::MAX.checked_shr(length.into()).unwrap_or(0))).into()
        }
        IpAddr::V6(first) => {
            (first | Ipv6Addr::from_bits(u128::MAX.checked_shr(length.into()).unwrap_or(0))).into()
        }
    };
    Some((first, last, parse_asn(words.next()?)?))
}

fn read_csv(text: &str) -> anyhow::Result<TableBuilder> {
    let mut table = TableBuilder::default();
    table.format = "csv".into();
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .from_reader(text.as_bytes());
    let mut record = StringRecord::new();
    while reader.read_record(&mut record)? {
        let Some(position) = record.position() else { continue };
        let start = record.get(0).unwrap_or_default().trim();
        let is_heading = position.record() == 0 && parse_address(start).is_none();
        let is_blank = record.len() == 1 && start.is_empty();
        ensure!(
            is_heading || is_blank || add_range(&mut table, &record).is_some(),
            "line {} is neither `start,end,asn,name` nor `start,end,country`",
            position.line()
        );
    }
    Ok(table)
}

fn add_range(table: &mut TableBuilder, record: &StringRecord) -> Option<()> {
    let field = |position| record.get(position).map(str::trim);
    let (first, last) = (parse_address(field(0)?)?, parse_address(field(1)?)?);
    let added = match parse_asn(field(2)?) {
        Some(asn) => {
            table.name_asn(asn, field(3).unwrap_or_default());
            table.asns.add(first, last, asn)
        }
        None if field(2)?.is_empty() => true,
        None => table.countries.add(first, last, country_value(field(2)?)?),
    };
    added.then_some(())
}

/// An address as usual, or as the decimal number of the `-num` files.
fn parse_address(text: &str) -> Option<IpAddr> {
    let ipv4 = || text.parse().ok().map(|bits| Ipv4Addr::from_bits(bits).into());
    let ipv6 = || text.parse().ok().map(|bits| Ipv6Addr::from_bits(bits).into());
    text.parse().ok().or_else(ipv4).or_else(ipv6)
}
