//! The CSV of `id,asn,location`: one ASN at one exchange a line, `location` being the exchange's name.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use ring::digest::{SHA256, digest};

use super::Exchange;
use super::import::printable;
use crate::input::{Row, Rows, parse_asn, parse_whole};

const COLUMNS: [&str; 3] = ["id", "asn", "location"];
const MAX_LINES: usize = 1_000_000;
/// An exchange that comes without an id of its own gets one from here up, far above PeeringDB's.
const FIRST_MADE_ID: u32 = 1_000_000_000;

#[derive(Debug)]
pub(super) struct Listed {
    id: Option<u32>,
    asn: u32,
    name: String,
}

pub(super) fn read(mut rows: Rows<'_>) -> anyhow::Result<Vec<Listed>> {
    let columns = columns(&mut rows);
    let mut listed = Vec::new();
    while let Some(row) = rows.next()? {
        listed.push(parse(row, columns)?);
        ensure!(listed.len() <= MAX_LINES, "it has over {MAX_LINES} lines");
    }
    Ok(listed)
}

/// Where [`COLUMNS`] are. It passes over any title and heading.
fn columns(rows: &mut Rows<'_>) -> [usize; 3] {
    let heading = rows.find(|row| {
        let [id, asn, name] = COLUMNS.map(|name| row.column_named(&[name]));
        Some([id?, asn?, name?])
    });
    if let Some((line, columns)) = heading {
        rows.skip_to(line + 1);
        return columns;
    }
    // A row with any number counts, so that it is refused if it is damaged, and not taken for a title.
    let first = rows.find(|row| row.filled().find_map(|(_, field)| parse_asn(field)));
    rows.skip_to(first.map_or(0, |(line, _)| line));
    let sample = rows.sample();
    let filled: BTreeSet<_> = sample.iter().flat_map(Row::filled).map(|(column, _)| column).collect();
    let is_in_place =
        sample.iter().any(|row| parse(row, [0, 1, 2]).is_ok() && parse_asn(row.get(2)).is_none());
    match Vec::from_iter(filled)[..] {
        [id, asn, name, ..] if !is_in_place => [id, asn, name],
        _ => [0, 1, 2],
    }
}

fn parse(row: &Row, [id, asn, name]: [usize; 3]) -> anyhow::Result<Listed> {
    let id = row.parse(id, "an id, as in the line 297,2602,LU-CIX of id,asn,location", |text| {
        if text.is_empty() { Some(None) } else { parse_whole(text).map(Some) }
    })?;
    let asn = row.parse(asn, "an ASN such as 2602", parse_asn)?;
    // A name of several lines is a stray quote, which has swallowed the lines after it.
    let name = row.parse(name, "an exchange's name", |name| {
        (!name.is_empty() && !name.contains('\n')).then(|| printable(name))
    })?;
    Ok(Listed { id, asn, name })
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
