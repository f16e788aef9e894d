//! The servers' own counts: response codes, query types and the busiest names.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::Result;
use crate::model::Family;
use crate::model::codes::{qtype_name, rcode_name};
use crate::storage::Storage;
use crate::traffic::{Field, TallyRow};
use crate::web::{Cell, Page, Scope, Table};

const SHOWN: usize = 10;

async fn rows(store: &Storage, scope: &Scope, family: Family) -> Result<Vec<TallyRow>> {
    Ok(store.traffic.tallies(family, &[], &scope.question()).await?.rows)
}

/// The codes and the types of whole servers.
pub(super) async fn coded(store: &Storage, page: &Page, scope: &Scope) -> Result<[Table; 2]> {
    let rows = |family| rows(store, scope, family);
    let (rcodes, extended, qtypes) =
        tokio::try_join!(rows(Family::Rcodes), rows(Family::ExtendedRcodes), rows(Family::Qtypes))?;
    let coded = |id, title, field, columns: [&str; 3], counts: Vec<(String, u64)>| {
        let total: f64 = counts.iter().map(|(_, count)| *count as f64).sum();
        let mut table = page.table(id, title, &columns);
        for (name, count) in counts.into_iter().take(page.row_limit(id, SHOWN)) {
            table.row([scope.field_cell(field, &name), Cell::count(count), Cell::bar(count as f64 / total)]);
        }
        table
    };
    let qtypes = qtypes.iter().map(|row| (mnemonic(qtype_name, &row.label), row.count)).collect();
    Ok([
        coded(
            "rcodes",
            "Response codes",
            Field::Rcode,
            ["Code", "#Responses", "#Share"],
            whole_rcodes(&rcodes, &extended),
        )
        .empty("No responses were seen in this range."),
        coded("qtypes", "Query types", Field::Qtype, ["Type", "#Queries", "#Share"], qtypes),
    ])
}

/// Those of whole locations. Where zones are set, they are domains.
pub(super) async fn busiest_names(store: &Storage, page: &Page, scope: &Scope) -> Result<Table> {
    let (names, qtypes) =
        tokio::try_join!(rows(store, scope, Family::Names), rows(store, scope, Family::Qtypes))?;
    let queries: f64 = qtypes.iter().map(|row| row.count as f64).sum();
    let mut table = page.table("names", "Busiest names", &["Name", "#Queries, about", "#Share"]);
    for row in names.into_iter().take(page.row_limit("names", SHOWN)) {
        table.row([
            scope.field_cell(Field::Domain, &row.label),
            Cell::count(row.count),
            Cell::bar(row.count as f64 / queries),
        ]);
    }
    Ok(table)
}

fn mnemonic(name: fn(u16) -> Cow<'static, str>, code: &str) -> String {
    code.parse().map_or_else(|_| code.into(), |code| name(code).into())
}

/// An extended code is also counted under its low four bits (RFC 6891, section 6.1.3), where it is not meant.
fn whole_rcodes(rcodes: &[TallyRow], extended: &[TallyRow]) -> Vec<(String, u64)> {
    let mut counts = BTreeMap::from_iter(rcodes.iter().map(|row| (row.label.clone(), row.count)));
    for row in extended {
        let Ok(code) = row.label.parse::<u32>() else { continue };
        counts.entry((code & 15).to_string()).and_modify(|count| *count = count.saturating_sub(row.count));
        counts.insert(row.label.clone(), row.count);
    }
    let seen = counts.into_iter().filter(|(_, count)| *count > 0);
    let mut named = Vec::from_iter(seen.map(|(code, count)| (mnemonic(rcode_name, &code), count)));
    named.sort_by_key(|(_, count)| Reverse(*count));
    named
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extended_code_is_not_shown_as_its_low_bits() {
        let row = |label: &str, count| TallyRow { label: label.into(), count, ..TallyRow::default() };
        let named = whole_rcodes(&[row("0", 10), row("7", 3), row("15", 1)], &[row("16", 2), row("23", 3)]);
        let expected = [("NOERROR", 8), ("BADCOOKIE", 3), ("BADVERS", 2), ("RCODE15", 1)];
        assert_eq!(named, expected.map(|(name, count)| (name.to_owned(), count)));
    }
}
