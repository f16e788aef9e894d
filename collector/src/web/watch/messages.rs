//! What is asked and answered: response codes, query types and the busiest names.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::places;
use crate::Result;
use crate::model::Family;
use crate::storage::Storage;
use crate::traffic::TallyRow;
use crate::web::{Cell, Page, Scope, Table};

const SHOWN: usize = 10;
/// From IANA's registries of DNS parameters.
const RCODES: &str = "0 NOERROR 1 FORMERR 2 SERVFAIL 3 NXDOMAIN 4 NOTIMP 5 REFUSED 6 YXDOMAIN 7 YXRRSET 8 NXRRSET \
    9 NOTAUTH 10 NOTZONE 11 DSOTYPENI 16 BADVERS 17 BADKEY 18 BADTIME 19 BADMODE 20 BADNAME 21 BADALG 22 BADTRUNC 23 BADCOOKIE";
const QTYPES: &str = "1 A 2 NS 5 CNAME 6 SOA 10 NULL 12 PTR 13 HINFO 15 MX 16 TXT 17 RP 18 AFSDB 24 SIG 25 KEY 28 AAAA \
    29 LOC 33 SRV 35 NAPTR 37 CERT 38 A6 39 DNAME 43 DS 44 SSHFP 45 IPSECKEY 46 RRSIG 47 NSEC 48 DNSKEY 50 NSEC3 \
    51 NSEC3PARAM 52 TLSA 53 SMIMEA 59 CDS 60 CDNSKEY 61 OPENPGPKEY 62 CSYNC 63 ZONEMD 64 SVCB 65 HTTPS 99 SPF \
    249 TKEY 250 TSIG 251 IXFR 252 AXFR 255 ANY 256 URI 257 CAA";

/// The three tables, or none if the filter is one that the servers' own counts cannot follow.
pub(super) async fn tables(store: &Storage, page: &Page, scope: &Scope) -> Result<Vec<Table>> {
    if places(&scope.filter) != scope.filter {
        return Ok(Vec::new());
    }
    let question = scope.question();
    let rows = async |family| store.traffic.tallies(family, &[], &question).await.map(|answer| answer.rows);
    let by_server = !scope.filter.server.is_empty();
    let names = async { if by_server { Ok(Vec::new()) } else { rows(Family::Names).await } };
    let (rcodes, extended, qtypes, names) =
        tokio::try_join!(rows(Family::Rcodes), rows(Family::ExtendedRcodes), rows(Family::Qtypes), names)?;

    let coded = |id, title, columns: [&str; 3], counts: Vec<(String, u64)>| {
        let total: f64 = counts.iter().map(|(_, count)| *count as f64).sum();
        let mut table = page.table(id, title, &columns);
        for (name, count) in counts.into_iter().take(page.row_limit(id, SHOWN)) {
            table.row([Cell::text(name), Cell::count(count), Cell::bar(count as f64 / total)]);
        }
        table
    };
    let queries: f64 = qtypes.iter().map(|row| row.count as f64).sum();
    let mut busiest = page.table("names", "Busiest names", &["Name", "#Queries, about", "#Share"]);
    for row in names.into_iter().take(page.row_limit("names", SHOWN)) {
        busiest.row([
            Cell::text(row.label).class("mono wrap queried"),
            Cell::count(row.count),
            Cell::bar(row.count as f64 / queries),
        ]);
    }
    let qtypes = qtypes.iter().map(|row| (mnemonic(QTYPES, "TYPE", &row.label), row.count)).collect();
    Ok(vec![
        coded("rcodes", "Response codes", ["Code", "#Responses", "#Share"], whole_rcodes(&rcodes, &extended))
            .empty("No responses were seen in this range."),
        coded("qtypes", "Query types", ["Type", "#Queries", "#Share"], qtypes),
        if by_server {
            busiest.empty("Names are kept by location. Remove the server filter to see them.")
        } else {
            busiest
        },
    ])
}

/// A code without a name is written as RFC 3597 does.
fn mnemonic(registry: &str, prefix: &str, code: &str) -> String {
    let mut from_code = registry.split(' ').skip_while(|word| *word != code);
    match from_code.nth(1) {
        Some(name) => name.into(),
        None if code.parse::<u32>().is_ok() => format!("{prefix}{code}"),
        None => code.into(),
    }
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
    let mut named = Vec::from_iter(seen.map(|(code, count)| (mnemonic(RCODES, "RCODE", &code), count)));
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
