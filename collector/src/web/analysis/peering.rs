//! The page on whom to peer with: one table for each location.

use askama::Template;
use axum::response::Response;

use super::{options, rtt_cells};
use crate::Result;
use crate::analysis::exchanges::LocationExchanges;
use crate::analysis::peering::{self, Judged, Meeting, Options, Prospect, WhomToPeerWith};
use crate::web::{Cell, Moment, Page, Scope, Table, Tone};

/// The rows of each location when there are several, and of one alone.
const SHOWN_ROWS: (usize, usize) = (8, 100);

#[derive(Template)]
#[template(path = "analysis/peering.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    options: Options,
    report: &'a WhomToPeerWith,
    tables: Vec<Table>,
}

pub(super) async fn page(Moment(store): Moment, page: Page, scope: Scope) -> Result<Response> {
    let options: Options = options(page.pairs())?;
    let is_one = scope.filter.location.len() == 1;
    let shown = if is_one { SHOWN_ROWS.1 } else { SHOWN_ROWS.0 };
    let names = store.control.location_exchanges().await?.into_keys();
    let limit = names.map(|name| page.row_limit(&table_id(&name), shown)).max().unwrap_or(shown);
    let Judged { report, reasons } = peering::judge(&store, &scope.question().top(limit), options).await?;

    let tables = report.locations.iter().map(|LocationExchanges { location, exchanges }| {
        let columns = [
            "Network",
            "#Query-ms at stake",
            "#Slow queries",
            "#Weighted RTT",
            "#Coverage",
            "Top country",
            "Answered by",
            "Meets at",
            "Route server",
        ];
        let names: Vec<_> = exchanges.iter().map(|exchange| exchange.name.as_str()).collect();
        let mut table = page
            .table(&table_id(location), location, &columns)
            .about(format!("At {}", names.join(", ")))
            .empty(reasons.get(location).cloned().unwrap_or_default());
        let rows: Vec<_> = report.rows.iter().filter(|row| row.location == *location).collect();
        rows.iter().for_each(|row| table.row(cells(row, &scope)));
        if rows.len() == shown && !is_one {
            table.more("More", page.link_with("location", location))
        } else {
            table
        }
    });
    page.render(&View { page: &page, scope: &scope, options, report: &report, tables: tables.collect() })
}

fn table_id(location: &str) -> String {
    format!("peering-{}", location.replace(' ', "_"))
}

fn cells(row: &Prospect, scope: &Scope) -> [Cell; 9] {
    let [rtt, coverage] = rtt_cells(row.figures);
    let names = |only: fn(&&Meeting) -> bool| {
        row.exchanges.iter().filter(only).map(|meeting| meeting.name.as_str()).collect::<Vec<_>>().join(", ")
    };
    let route_server = match row.exchanges.iter().map(|meeting| meeting.is_rs_peer).max().flatten() {
        Some(true) if row.exchanges.iter().all(|meeting| meeting.is_rs_peer == Some(true)) => {
            Cell::badge("Yes", Tone::Good)
        }
        Some(true) => Cell::badge("Yes", Tone::Good)
            .detail(format!("at {}", names(|meeting| meeting.is_rs_peer == Some(true)))),
        Some(false) => Cell::badge("No", Tone::Neutral),
        None => Cell::none(),
    };
    [
        scope.asn_cell(row.asn.into(), row.as_name.as_deref()),
        Cell::number(row.query_ms_at_stake).class("strong"),
        Cell::count(row.figures.queries),
        rtt,
        coverage,
        row.country.as_deref().map_or_else(Cell::none, |code| scope.country_cell(code)),
        Cell::text(&row.answered_by).class("name"),
        Cell::text(names(|_| true)).class("meetings"),
        route_server,
    ]
}
