//! The CSV of `id,asn,location`: one ASN at one exchange a line, `location` being the exchange's name.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, ensure};
use csv::StringRecord;
use ring::digest::{SHA256, digest};

use super::Exchange;
use super::import::printable;
use super::presence::parse_asn;

const COLUMNS: [&str; 3] = ["id", "asn", "location"];
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const MAX_LINES: usize = 1_000_000;
/// How far down the heading is looked for.
const MAX_TITLE_LINES: usize = 10;
/// An exchange that comes without an id of its own gets one from here up, far above PeeringDB's.
const FIRST_MADE_ID: u32 = 1_000_000_000;

#[derive(Debug)]
pub(super) struct Listed {
    id: Option<u32>,
    asn: u32,
    name: String,
}

pub(super) fn read(text: &str) -> anyhow::Result<Vec<Listed>> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_data = |line: &str| !line.is_empty() && !line.starts_with('#') && !line.starts_with("sep=");
    let is_heading = |line: &str| heading(&line.split(DELIMITERS).collect()).is_some();
    let title_lines = text.lines().take(MAX_TITLE_LINES).position(|line| is_data(line) && is_heading(line));
    let title_lines = title_lines.unwrap_or(0);
    let text: String = text.split_inclusive('\n').skip(title_lines).collect();
    let first = text.lines().map(str::trim).find(|line| is_data(line)).unwrap_or_default();
    let delimiter = first.bytes().find(|&byte| DELIMITERS.contains(&byte.into())).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let (mut columns, mut listed) = (None, Vec::new());
    for record in reader.records() {
        let record = record?;
        if !record.iter().map(str::trim).find(|field| !field.is_empty()).is_some_and(is_data) {
            continue;
        }
        if columns.is_none() {
            let named = heading(&record);
            columns = named.or(Some([0, 1, 2]));
            if named.is_some() {
                continue;
            }
        }
        let line = record.position().map_or(0, csv::Position::line) + title_lines as u64;
        let expected = || format!("line {line} is not id,asn,location, such as 297,2602,LU-CIX");
        listed.push(row(&record, columns.unwrap_or_default()).with_context(expected)?);
        ensure!(listed.len() <= MAX_LINES, "it has over {MAX_LINES} lines");
    }
    Ok(listed)
}

fn bare(field: &str) -> &str {
    field.trim().trim_matches('"').trim()
}

fn heading(record: &StringRecord) -> Option<[usize; 3]> {
    let [id, asn, name] =
        COLUMNS.map(|name| record.iter().position(|field| bare(field).eq_ignore_ascii_case(name)));
    Some([id?, asn?, name?])
}

fn row(record: &StringRecord, columns: [usize; 3]) -> Option<Listed> {
    let [id, asn, name] = columns.map(|column| record.get(column).map(bare));
    // A name of several lines is a quote that was never closed, and has swallowed the lines after it.
    let name = name.filter(|name| !name.is_empty() && !name.contains('\n'))?;
    // A data frame with a gap in a column writes that column's whole numbers as `297.0`.
    let [id, asn] = [id, asn].map(|number| number.map(|text| text.strip_suffix(".0").unwrap_or(text)));
    let id = if id?.is_empty() { None } else { Some(id?.parse().ok()?) };
    Some(Listed { id, asn: parse_asn(asn?)?, name: printable(name) })
}

/// The exchanges of these lines. Some lists number their exchanges and others their lines, in which
/// case the name says which exchange is meant. A name that is in `described` means that exchange.
/// An id that PeeringDB uses, in `described` or `joined`, is kept only if the name fits that exchange.
pub(super) fn exchanges(
    listed: Vec<Listed>,
    described: &BTreeMap<u32, Exchange>,
    joined: &BTreeMap<u32, Exchange>,
) -> Vec<Exchange> {
    let known: BTreeMap<_, _> =
        described.values().map(|exchange| (exchange.name.to_lowercase(), exchange.id)).collect();
    let numbered = numbers_exchanges(&listed);
    let (mut exchanges, mut fitting) = (BTreeMap::new(), BTreeMap::new());
    for Listed { id, asn, name } in listed {
        let folded = name.to_lowercase();
        let id = id.filter(|id| {
            let owner = described.get(id).or(joined.get(id));
            numbered && owner.is_none_or(|owner| *fitting.entry(*id).or_insert_with(|| fits(&name, owner)))
        });
        let id = known.get(&folded).copied().or(id).unwrap_or_else(|| made_id(&folded));
        exchanges.entry(id).or_insert(Exchange { id, name, ..Exchange::default() }).members.insert(asn, None);
    }
    exchanges.into_values().collect()
}

/// Whether `location` is the exchange's city, as in `Frankfurt, DE`, or a shorter or longer form of its name.
fn fits(location: &str, exchange: &Exchange) -> bool {
    let town = |place: &str| words(place.split([',', '/']).next().unwrap_or_default());
    let (given, own) = (words(location), words(&exchange.name));
    own.is_empty()
        || exchange.city.as_deref().is_some_and(|city| town(city) == town(location))
        || is_part(&given, &own)
        || is_part(&own, &given)
}

fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

/// Whole words count, however they are joined: `AMSIX` is part of `AMS-IX Hong Kong`, and `SIX` is not.
fn is_part(part: &[String], whole: &[String]) -> bool {
    let part = part.concat();
    (0..whole.len()).any(|first| {
        let rests = whole[first..].iter().scan(part.as_str(), |rest, word| {
            *rest = rest.strip_prefix(word.as_str())?;
            Some(*rest)
        });
        rests.last() == Some("")
    })
}

/// Whether each id has one name, and either some id has several ASNs or each name has one id.
fn numbers_exchanges(listed: &[Listed]) -> bool {
    fn distinct<'a, T: Ord>(listed: &'a [Listed], key: impl Fn(&'a Listed) -> T) -> usize {
        listed.iter().map(key).collect::<BTreeSet<_>>().len()
    }
    let ids = distinct(listed, |line| line.id);
    distinct(listed, |line| (line.id, line.name.to_lowercase())) == ids
        && (distinct(listed, |line| (line.id, line.asn)) > ids || distinct(listed, |line| &line.name) == ids)
}

/// The same for the same name in every load, so that locations keep their exchanges.
fn made_id(name: &str) -> u32 {
    let bytes = digest(&SHA256, name.as_bytes()).as_ref().first_chunk().copied().unwrap_or_default();
    FIRST_MADE_ID + u32::from_be_bytes(bytes) % (u32::MAX - FIRST_MADE_ID)
}
