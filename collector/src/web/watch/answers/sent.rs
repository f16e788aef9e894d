//! Who was sent the most bytes. A reflection spreads over its victim's addresses, so they are ranked by prefix.

use catchment_protocol::window::Estimate;

use super::counts::{NO_SAMPLES, error_cell, estimated_from, sorted_by, whole_of};
use super::tables::{SHOWN, bytes_cell};
use crate::Result;
use crate::storage::Storage;
use crate::traffic::{Answer, Basis, BreakdownRow, Dimension, Field, Figure, Inquiry, TrafficRow, Value};
use crate::web::{Cell, Page, Scope, Table};

/// Within a prefix, its addresses are ranked.
fn is_by_client(scope: &Scope) -> bool {
    !scope.filter.client.is_empty()
}

pub(super) fn inquiry(page: &Page, scope: &Scope) -> Inquiry {
    let grouped = match is_by_client(scope) {
        true => scope.inquiry().by(&[Dimension::Client, Dimension::Asn], &[]),
        false => scope.inquiry().by(&[Dimension::Asn], &[Field::Prefix]),
    };
    grouped.top(page.row_limit("sent", SHOWN)).sorted(Figure::ResponseBytes)
}

/// Exact if that is quick.
pub(in crate::web::watch) async fn sent_the_most(
    store: &Storage,
    page: &Page,
    scope: &Scope,
) -> Result<Table> {
    let inquiry = inquiry(page, scope);
    if inquiry.fits(Basis::Traffic)
        && let Some((whole, answer)) = sorted_by(store, inquiry.clone(), Figure::ResponseBytes).await?
    {
        let mut table =
            table(page, scope, ["#Sent", "#Share", "#Queries", "#Truncated"]).notes(&answer.notes);
        for row in &answer.rows {
            let more = [Cell::count(row.traffic.queries), row.truncated.map_or_else(Cell::none, Cell::count)];
            let keys = (&row.traffic, row.prefix.clone().flatten());
            table.row(cells(scope, keys, row.response_bytes, whole.response_bytes.unwrap_or(0), more));
        }
        return Ok(table);
    }
    let [whole, answer] = store.traffic.breakdown_together([&scope.inquiry(), &inquiry]).await?;
    Ok(by_samples(page, scope, &answer, &whole_of(&whole)).notes(&answer.notes))
}

pub(super) fn by_samples(
    page: &Page,
    scope: &Scope,
    answer: &Answer<BreakdownRow>,
    whole: &Estimate,
) -> Table {
    let mut table =
        table(page, scope, ["#Sent, about", "#Share", "#Queries, about", "#± Error"]).empty(NO_SAMPLES);
    for row in &answer.rows {
        let more = [Cell::count(row.queries), error_cell(row.standard_error)];
        let prefix =
            if let Value::Text(prefix) = row.keys.get(Field::Prefix) { Some(prefix.clone()) } else { None };
        table.row(cells(scope, (&row.keys.traffic, prefix), row.response_bytes, whole.response_bytes, more));
    }
    if whole.samples == 0 { table } else { table.about(estimated_from(whole.samples)) }
}

fn table(page: &Page, scope: &Scope, figures: [&str; 4]) -> Table {
    let (key, keys) = if is_by_client(scope) { ("Client", "Clients") } else { ("Prefix", "Prefixes") };
    page.table(
        "sent",
        &format!("{keys} that were sent the most"),
        &[&[key], &figures[..], &["Network"]].concat(),
    )
}

fn cells(
    scope: &Scope,
    (keys, prefix): (&TrafficRow, Option<String>),
    bytes: Option<u64>,
    all_bytes: u64,
    more: [Cell; 2],
) -> Vec<Cell> {
    let keys = &TrafficRow { client: keys.client.clone().or(Some(prefix)), ..keys.clone() };
    let share = bytes.map_or_else(Cell::none, |bytes| Cell::bar(bytes as f64 / all_bytes as f64));
    let first = [scope.cell(Dimension::Client, keys), bytes_cell(bytes), share];
    first.into_iter().chain(more).chain([scope.cell(Dimension::Asn, keys)]).collect()
}
