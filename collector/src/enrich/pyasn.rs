//! Reads pyasn's table of prefixes.

use anyhow::{Context, ensure};
use ipnet::IpNet;

use super::table::TableBuilder;
use crate::input::{Lines, parse_asn};

const FORMATS: &str = "expected a whole .mmdb file, a pyasn table or a CSV file of address ranges";

pub fn read(mut lines: Lines<'_>) -> anyhow::Result<TableBuilder> {
    let mut table = TableBuilder::default();
    table.format = "pyasn".into();
    let (mut announced, mut found) = (0u64, 0u64);
    while let Some(line) = lines.next()? {
        let (number, line) = (line.number, line.text.trim());
        if line.is_empty() || line.starts_with([';', '#']) {
            announced = announced.saturating_add(announced_prefixes(line).unwrap_or(0));
            continue;
        }
        let (prefix, asn) = parse_line(line).with_context(|| {
            format!("line {number}: {:?} is not a prefix and an ASN; {FORMATS}", format!("{line:.40}"))
        })?;
        table.asns.add(prefix.network(), prefix.broadcast(), asn);
        found += 1;
    }
    ensure!(
        found >= announced,
        "it is cut short: its header announces {announced} prefixes, but it has {found} \
         (if you removed some, remove the header too)"
    );
    ensure!(found > 0, "it is empty; {FORMATS}");
    Ok(table)
}

/// The count in a comment such as `; Prefixes-v4 : 130`.
fn announced_prefixes(comment: &str) -> Option<u64> {
    let (name, count) = comment.split_once(':')?;
    name.trim_start_matches([';', ' ']).starts_with("Prefixes").then(|| count.trim().parse().ok())?
}

fn parse_line(line: &str) -> Option<(IpNet, u32)> {
    let mut words = line.split_whitespace();
    // The standard parser refuses `010.0.0.0`, which some read as octal.
    let (address, length) = words.next()?.split_once('/')?;
    Some((IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()?, parse_asn(words.next()?)?))
}
