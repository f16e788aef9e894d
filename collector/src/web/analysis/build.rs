//! The page on where to build.

use askama::Template;
use axum::response::Response;

use super::{compact, options, rtt_cells, rtt_figure, rtt_words};
use crate::Result;
use crate::analysis::build::{self, Options, Rank, WhereToBuild};
use crate::analysis::is_quick_in_detail;
use crate::enrich::Country;
use crate::traffic::selection::places;
use crate::web::{Cell, Figure, Moment, Page, Scope, Table, Tone};

const SHOWN_ROWS: usize = 40;

#[derive(Template)]
#[template(path = "analysis/build.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    options: Options,
    report: &'a WhereToBuild,
    regions: Vec<&'static str>,
    figures: Vec<Figure>,
    table: Table,
}

impl View<'_> {
    fn is_chosen(&self, region: &str) -> bool {
        self.scope.filter.region.iter().any(|chosen| chosen.eq_ignore_ascii_case(region))
    }
}

pub(super) async fn page(Moment(store): Moment, page: Page, scope: Scope) -> Result<Response> {
    let (store, options) = (&store, options::<Options>(page.pairs())?);
    let question = scope.question().top(page.row_limit("build", SHOWN_ROWS));
    let by_anycast = page.parameter("anycasts").is_some() || is_quick_in_detail(store, &question).await?;
    let report = build::report(store, &question, options, by_anycast).await?;

    let columns = [
        "Exchange",
        "#Queries",
        "#Share",
        "#ASNs",
        "Place",
        "Already there",
        "#New queries",
        "#Weighted RTT",
        "#Coverage",
        "Slowest anycast",
    ];
    let shown = columns.len() - usize::from(!by_anycast);
    let mut table = page
        .table("build", "Exchanges", &columns[..shown])
        .about("The traffic of the networks present at each. New queries are those of networks at none of your exchanges.")
        .empty("No network that sends these queries is at a loaded exchange. Widen the range or the regions.");
    for row in &report.rows {
        let [rtt, coverage] = rtt_cells(row.figures);
        let slowest = row
            .slowest_anycast
            .as_ref()
            .map(|slowest| Cell::text(&slowest.anycast).detail(rtt_words(&slowest.figures)));
        let cells = [
            Cell::text(&row.exchange.name).class("name"),
            Cell::count(row.figures.queries),
            Cell::bar(row.share),
            Cell::count(row.asns as u64),
            Cell::text(row.exchange.place()).class("muted nowrap"),
            if row.locations.is_empty() {
                Cell::text("")
            } else {
                Cell::badge(row.locations.join(", "), Tone::Good)
            },
            Cell::count(row.new_queries),
            rtt,
            coverage,
            slowest.unwrap_or_else(Cell::none).class("nowrap"),
        ];
        table.row(cells.into_iter().take(shown));
    }
    if !by_anycast {
        table = table.more("Add each one's slowest anycast", page.link_with("anycasts", "true"));
    }
    let mut figures = vec![
        Figure::new("Queries", compact(&report.total.queries), report.period.to_string()),
        rtt_figure("Weighted RTT", &report.total, ""),
    ];
    figures.extend(
        report.slowest_anycast.iter().map(|slowest| {
            Figure::new("Slowest anycast", slowest.anycast.clone(), rtt_words(&slowest.figures))
        }),
    );
    let mut regions = places(Country::region);
    regions.retain(|&region| region != "Antarctica");
    page.render(&View {
        page: &page,
        scope: &scope,
        options,
        report: &report,
        regions,
        figures,
        table: table.out_of(report.total_rows),
    })
}
