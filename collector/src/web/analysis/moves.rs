//! The page on what moved. Unless it is told which periods to compare, it picks the main shift in range.

use std::collections::BTreeSet;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::{heat, matrix_columns, options, rtt_cells, rtt_figure};
use crate::analysis::Period;
use crate::analysis::shift_times::{self, Search, Shift};
use crate::analysis::watched::Watched;
use crate::analysis::what_moved::{self, NO_NETWORKS, Options, WhatMoved};
use crate::time::{self, MINUTE_S, rfc3339};
use crate::traffic::{Dimension, Question};
use crate::web::view::field::Field;
use crate::web::watch::{History, Roster};
use crate::web::{App, Cell, Chart, Figure, Moment, Page, Scope, Table, Tone, Unit, format};
use crate::{Error, Result};

const PATH: &str = "/analysis/moves";
const PERIOD_PARAMETERS: [&str; 4] = ["before_from", "before_to", "after_from", "after_to"];
const SHOWN_ROWS: usize = 50;
const SHOWN_SHIFTS: usize = 12;
/// A change of RTT smaller than this gets no colour.
const NOTABLE_MS: f64 = 5.0;

#[derive(Template)]
#[template(path = "analysis/moves.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    report: &'a WhatMoved,
    shifts: &'a [Shift],
    /// What to say if there are no shifts.
    no_shift: String,
    periods: Vec<Field>,
    figures: [Figure; 3],
    chart: Chart,
    matrix: Table,
    networks: Table,
}

impl View<'_> {
    fn shift_link(&self, shift: &Shift) -> String {
        let times = [shift.before.from, shift.before.to, shift.after.from, shift.after.to]
            .map(|at| rfc3339(at.timestamp()));
        let pairs: Vec<_> = PERIOD_PARAMETERS.into_iter().zip(times.iter().map(String::as_str)).collect();
        self.scope.link_with(PATH, &pairs)
    }

    fn shift_time(&self, shift: &Shift) -> String {
        let is_long = self.scope.to - self.scope.from > time::DAY_S;
        shift.before.to.format(if is_long { "%m-%d %H:%M" } else { "%H:%M" }).to_string()
    }

    fn has_known_networks(&self) -> bool {
        !self.report.notes.iter().any(|note| note == NO_NETWORKS)
    }
}

pub(super) async fn page(
    State(app): State<App>,
    Moment(store): Moment,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    let (store, roster) = (&store, Roster::read(&app, &store).await?);
    let mut over_time = scope.over_time(&[Dimension::Location]);
    (over_time.filter.location, over_time.filter.server) = (Vec::new(), Vec::new());
    // Shifts are looked for in the steps that the API takes, which are finer than a chart's.
    let whole_range = scope.question();
    let (history, search) =
        tokio::try_join!(History::ask(store, &roster, &over_time), shift_times::search(store, &whole_range))?;
    let watched = Watched::read(store, &Period::from(&history.traffic), history.traffic.step_s).await?;
    let (no_shift, mut shifts) = (no_shift(&search), search.shifts);

    let mut question = scope.question().top(page.row_limit("moves", SHOWN_ROWS));
    let mut earlier: Options = options(page.pairs())?;
    if PERIOD_PARAMETERS.iter().any(|name| page.parameter(name).is_some()) {
        choose_later(&page, &mut question)?;
    } else if let Some(Shift { before, after, .. }) = shifts.main() {
        (question.from, question.to) = (Some(after.from.timestamp()), Some(after.to.timestamp()));
        earlier = between(before);
    } else if let Some((first, last)) = scope.extent.filter(|&(first, _)| first + 5 * MINUTE_S > scope.from) {
        // Next to nothing is stored before the range, so its halves are compared.
        (question.from, question.to) = (None, Some(scope.to.min(last).max(scope.from)));
        earlier.before_from = Some(rfc3339(first.clamp(scope.from, scope.to)));
    }
    let report = what_moved::report(store, &question, &earlier).await?;

    shifts.rows.sort_by(|a, b| b.share.total_cmp(&a.share));
    shifts.rows.truncate(SHOWN_SHIFTS);
    shifts.rows.sort_by_key(|shift| shift.after.from);
    let (matrix, networks) = (matrix(&page, &report), networks(&page, &scope, &report));
    let times = [report.before.from, report.before.to, report.after.from, report.after.to];
    let periods =
        PERIOD_PARAMETERS.into_iter().zip(times).map(|(name, at)| page.time_field(name, at.timestamp()));
    page.render(&View {
        page: &page,
        scope: &scope,
        report: &report,
        shifts: &shifts.rows,
        no_shift,
        periods: periods.collect(),
        figures: figures(&report),
        chart: chart(&history, &watched),
        matrix,
        networks,
    })
}

fn no_shift(search: &Search) -> String {
    match (search.steps, search.step_s) {
        (..2, _) => "This range has too little traffic to look for a shift.".into(),
        (_, MINUTE_S) => "No sudden shift shows in this range.".into(),
        (_, step_s) => {
            format!("No shift shows in steps of {}. Zoom in to find a shorter one.", format::step(step_s))
        }
    }
}

fn figures(report: &WhatMoved) -> [Figure; 3] {
    let (moved, all) = (report.moved_queries, report.total_after.queries);
    let counts = format!("{} of {}", format::count(moved), format::count(all));
    [
        Figure::new("Queries that moved", format::share(moved as f64 / all as f64), counts),
        rtt_figure("Weighted RTT before", &report.total_before, &format!(", {}", report.before)),
        rtt_figure("Weighted RTT after", &report.total_after, &format!(", {}", report.after)),
    ]
}

fn between(period: &Period) -> Options {
    let [before_from, before_to] = [period.from, period.to].map(|at| Some(rfc3339(at.timestamp())));
    Options { before_from, before_to }
}

fn choose_later(page: &Page, question: &mut Question) -> Result<()> {
    let parse = |name| {
        page.parameter(name).map(time::parse).transpose().map_err(|message| Error::invalid(name, message))
    };
    (question.from, question.to) =
        (parse("after_from")?.or(question.from), parse("after_to")?.or(question.to));
    if question.from > question.to {
        return Err(Error::invalid("after_to", "is before the start of the later period; swap them"));
    }
    Ok(())
}

/// Shares and not rates, so that the daily cycle does not hide a shift.
fn chart(history: &History, watched: &Watched) -> Chart {
    let (series, timeline) = (&history.traffic, history.timeline());
    let times = &timeline.times;
    let steps = watched.steps(series);
    let total = |at| steps.get(at).map_or(0.0, |step| step.values().map(|&queries| queries as f64).sum());
    let totals: Vec<f64> = times.iter().map(total).collect();
    let mut chart = Chart::new("Share by location", Unit::Share, times.clone()).stacked();
    for location in BTreeSet::from_iter(series.rows.iter().filter_map(|row| row.location.as_deref())) {
        let share = |(at, total): (&i64, &f64)| Some(*steps.get(at)?.get(location)? as f64 / total.max(1.0));
        chart.series(location, times.iter().zip(&totals).map(share));
    }
    chart.gaps(timeline.gaps().steps).notes(&history.notes(&timeline))
}

/// Only the locations that lost or gained traffic.
fn matrix(page: &Page, report: &WhatMoved) -> Table {
    let moved = || report.matrix.iter().filter(|flow| flow.from != flow.to);
    let locations: BTreeSet<_> = moved().flat_map(|flow| [&flow.from, &flow.to]).collect();
    let largest = moved().map(|flow| flow.queries).max().unwrap_or(1);
    let columns = matrix_columns("From ↓ to →", &locations);
    let mut table = page
        .table("matrix", "From and to", &Vec::from_iter(columns.iter().map(String::as_str)))
        .about("Queries of the later period, by where they would have gone before. The diagonal stayed.");
    for &from in &locations {
        let cells = locations.iter().map(|&to| {
            match report.matrix.iter().find(|flow| (&flow.from, &flow.to) == (from, to)) {
                Some(flow) if from == to => Cell::count(flow.queries).class("heat stayed"),
                Some(flow) => Cell::count(flow.queries).class(heat(flow.queries as f64 / largest as f64)),
                None => Cell::text("").csv(0).class(if from == to { "heat stayed" } else { "heat" }),
            }
        });
        table.row([Cell::text(from).class("name")].into_iter().chain(cells));
    }
    table
}

fn networks(page: &Page, scope: &Scope, report: &WhatMoved) -> Table {
    let columns = [
        "Network",
        "From",
        "To",
        "#Queries moved",
        "#Of the network",
        "#RTT before",
        "#Coverage before",
        "#RTT after",
        "#Coverage after",
        "#Change",
    ];
    let mut table =
        page.table("moves", "Networks that moved", &columns).about("RTTs are weighted by queries.");
    for row in &report.rows {
        let change =
            row.after.rtt_weighted_ms.zip(row.before.rtt_weighted_ms).map(|(after, before)| after - before);
        let change = change.map_or_else(Cell::none, |ms| {
            let tone = if ms.abs() < NOTABLE_MS {
                Tone::Neutral
            } else if ms > 0.0 {
                Tone::Bad
            } else {
                Tone::Good
            };
            Cell::badge(format!("{ms:+.0} ms"), tone).csv(format!("{ms:.3}"))
        });
        let start = [
            scope.asn_cell(row.asn, row.as_name.as_deref()),
            Cell::text(&row.from).class("nowrap"),
            Cell::text(&row.to).class("nowrap"),
            Cell::count(row.queries),
            Cell::bar(row.share),
        ];
        table.row(start.into_iter().chain(rtt_cells(row.before)).chain(rtt_cells(row.after)).chain([change]));
    }
    table.out_of(report.total_rows)
}
