//! The Zones page, and the page of their monthly report.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use catchment_protocol::zone::{FOLDED, OTHER};

use super::super::history::MAX_LINES;
use super::super::roster::Roster;
use super::super::watched::{Steps, Watched};
use super::NO_ANSWERS;
use super::counts::{Count, Counts, error_cell};
use super::narrowed::rate_chart;
use super::tables::{SHOWN, bytes_cell};
use crate::Result;
use crate::analysis::{zone_activity, zone_guesses};
use crate::storage::Storage;
use crate::traffic::{Dimension, Field, Filter, Inquiry, ZoneRow};
use crate::web::view::link;
use crate::web::{App, Cell, Chart, Moment, Page, Scope, Table, format};

const ZONES_SHOWN: usize = 100;
const SERVFAIL: u16 = 2;
const NXDOMAIN: u16 = 3;
const REFUSED: u16 = 5;

#[derive(Template)]
#[template(path = "watch/zones.html")]
struct Zones<'a> {
    page: &'a Page,
    scope: &'a Scope,
    is_filter_ignored: bool,
    notes: Vec<String>,
    charts: Vec<Chart>,
    failing: Option<Table>,
    zones: Table,
    /// If no zone was counted.
    offer: Option<Offer>,
    /// If the range has no traffic, the extent of that which is stored.
    elsewhere: Option<(i64, i64)>,
}

struct Offer {
    table: Table,
    /// The fleet's form, filled in with the suggestions.
    form: String,
    fleet_has_zones: bool,
}

fn name_of(row: &ZoneRow) -> String {
    Field::Zone.text(row.keys.get(Field::Zone))
}

fn is_zone(row: &ZoneRow) -> bool {
    ![OTHER, FOLDED].contains(&&*name_of(row))
}

fn failures(row: &ZoneRow) -> u64 {
    row.sums.rcodes.get(SERVFAIL).saturating_add(row.sums.rcodes.get(REFUSED))
}

/// The part of a filter that zones are kept by.
fn followed(filter: &Filter) -> Filter {
    let Filter { location, server, anycast, ip_version, .. } = filter.clone();
    Filter { location, server, anycast, ip_version, ..Filter::default() }
}

pub(in crate::web::watch) async fn list(
    State(app): State<App>,
    Moment(store): Moment,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    let mut all = scope.inquiry();
    all.question.filter = followed(&scope.filter);
    let answer = store.traffic.zones(&all.by(&[], &[Field::Zone])).await?;
    let mut failing = Vec::from_iter(answer.rows.iter().filter(|row| is_zone(row) && failures(row) > 0));
    let share = |row: &ZoneRow| failures(row) as f64 / row.sums.responses as f64;
    failing.sort_by(|one, other| share(other).total_cmp(&share(one)));

    let total = answer.rows.iter().fold(0, |sum: u64, row| sum.saturating_add(row.sums.queries));
    let table = |id, title, rows: &[&ZoneRow], shown| {
        let columns = [
            "Zone",
            "#Queries",
            "#Share",
            "#Answered",
            "#NXDOMAIN",
            "#SERVFAIL",
            "#REFUSED",
            "#Sent",
            "#Median time",
            "#99% within",
        ];
        let mut table = page.table(id, title, &columns).out_of(rows.len());
        rows.iter().take(page.row_limit(id, shown)).for_each(|row| table.row(cells(&scope, row, total)));
        table
    };
    let (has_zones, busiest) = (answer.rows.iter().any(is_zone), Vec::from_iter(&answer.rows));
    let is_empty = answer.rows.is_empty() && store.traffic.answer(&all.question).await?.rows.is_empty();
    page.render(&Zones {
        page: &page,
        scope: &scope,
        is_filter_ignored: all.question.filter != scope.filter,
        charts: if has_zones { charts(&app, &store, &scope, &all, [&busiest, &failing]).await? } else { Vec::new() },
        failing: (!failing.is_empty()).then(|| {
            table("failing", "Zones that fail", &failing, SHOWN).about("By their share of SERVFAIL and REFUSED")
        }),
        zones: table("zones", "All zones", &busiest, ZONES_SHOWN)
            .empty("No zone was counted in this range. Either there was no traffic, or its probes were too old for zones."),
        offer: if has_zones { None } else { Some(offer(&store, &page, &all).await?) },
        elsewhere: scope.extent.filter(|_| is_empty),
        notes: answer.notes.clone(),
    })
}

fn cells(scope: &Scope, row: &ZoneRow, total: u64) -> [Cell; 10] {
    let (name, queries) = (name_of(row), row.sums.queries);
    let code = |code: u16| {
        let Some(responses) = row.responses else { return Cell::none() };
        let (count, text) = (row.sums.rcodes.get(code), crate::model::codes::rcode_name(code));
        let cell = Cell::share(count as f64 / responses as f64);
        if count == 0 {
            cell.class("muted")
        } else {
            cell.link(scope.link_with("/zone", &[("zone", &name), ("rcode", &text)]))
        }
    };
    [
        scope.field_cell(Field::Zone, &name),
        Cell::count(queries),
        Cell::bar(queries as f64 / total as f64),
        row.responses
            .filter(|_| queries > 0)
            .map_or_else(Cell::none, |responses| Cell::share((responses as f64 / queries as f64).min(1.0))),
        code(NXDOMAIN),
        code(SERVFAIL),
        code(REFUSED),
        bytes_cell(row.response_bytes),
        Cell::rtt(row.response_time_p50_ms),
        Cell::rtt(row.response_time_p99_ms),
    ]
}

/// The queries of the busiest zones, and the failures of those that fail most.
async fn charts(
    app: &App,
    store: &Storage,
    scope: &Scope,
    all: &Inquiry,
    ranked: [&[&ZoneRow]; 2],
) -> Result<Vec<Chart>> {
    let [busiest, failing] =
        ranked.map(|rows| Vec::from_iter(rows.iter().take(MAX_LINES).map(|row| name_of(row))));
    let mut over_time = all.by(&[Dimension::Time, Dimension::Location], &[Field::Zone]);
    over_time.question.step_s = scope.over_time(&[]).step_s;
    busiest.iter().chain(&failing).try_for_each(|name| over_time.add(Field::Zone, name))?;
    let (answer, roster) = tokio::try_join!(store.traffic.zones(&over_time), Roster::read(app, store))?;
    let watched = Watched::ask(store, &roster, &all.question, Steps::of(&answer)).await?;
    let chart = |title, names: &[String], count: fn(&ZoneRow) -> u64| {
        let rows = answer
            .rows
            .iter()
            .map(|row| Count { keys: row.keys.traffic.clone(), ..Count::named(name_of(row), count(row)) });
        let counts = Counts::exact("", rows.filter(|row| names.contains(&row.value)));
        rate_chart(title, &watched.timeline(), &counts, |row| row.value.clone())
    };
    let title = if ranked[0].len() > MAX_LINES {
        "Queries a second of the busiest zones"
    } else {
        "Queries a second by zone"
    };
    let is_known = ranked[0].iter().any(|row| row.responses.is_some());
    Ok(vec![
        chart(title, &busiest, |row| row.sums.queries),
        chart("SERVFAIL and REFUSED a second by zone", &failing, failures).empty(if is_known {
            "No zone was seen to give either in this range."
        } else {
            NO_ANSWERS
        }),
    ])
}

async fn offer(store: &Storage, page: &Page, all: &Inquiry) -> Result<Offer> {
    let (guesses, zones) = tokio::try_join!(zone_guesses::ask(store, all), store.control.zones())?;
    let mut table = page
        .table("suggested", "Zones that the samples suggest", &["Zone", "#Queries answered, about", "#± Error"])
        .empty("The samples of this range suggest none. Probes take no samples if they are old or are set not to.");
    for guess in &guesses {
        let name = Cell::text(guess.zone.as_str()).class("mono wrap queried");
        table.row([
            name,
            Cell::count(guess.estimate.queries),
            error_cell(guess.estimate.standard_error(guess.heaviest)),
        ]);
    }
    Ok(Offer {
        table,
        form: link("/fleet/zones", guesses.iter().map(|guess| ("add", guess.zone.as_str()))),
        fleet_has_zones: zones.is_some_and(|zones| !zones.is_empty()),
    })
}

#[derive(Template)]
#[template(path = "watch/zone_report.html")]
struct Report<'a> {
    page: &'a Page,
    scope: &'a Scope,
    month: &'a str,
    is_filter_ignored: bool,
    table: Table,
}

pub(in crate::web::watch) async fn report(
    Moment(store): Moment,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    // The page opens on the newest month that has traffic.
    let newest = scope.extent.map(|(_, end)| crate::time::date_time(end - 1).format("%Y-%m").to_string());
    let month = page.parameter("month").map(String::from).or(newest);
    let (filter, options) = (
        followed(&scope.filter),
        zone_activity::Options { month, zone: page.parameter("zone").map(String::from) },
    );
    let report = zone_activity::report(&store, &filter, &options).await?;
    let counts = zone_activity::FIELDS.map(|name| format!("#{name}"));
    let columns =
        Vec::from_iter(["zone"].into_iter().chain(counts.iter().map(String::as_str)).chain(["#watched"]));
    let mut table = page
        .table("activity", &format!("Queries received and answered in {}", report.month), &columns)
        .out_of(report.rows.len())
        .notes(&report.notes)
        .empty("No zone was counted in this month.");
    let [from, to] = [report.from, report.to].map(|time| crate::time::rfc3339(time.timestamp()));
    for row in report.rows.iter().take(page.row_limit("activity", ZONES_SHOWN)) {
        let zone =
            Cell::text(&row.zone).link(link("/zone", [("zone", &*row.zone), ("from", &from), ("to", &to)]));
        let watched = Cell::share(row.watched).class(if row.watched < zone_activity::NEARLY_ALL {
            "warning"
        } else {
            ""
        });
        table.row([zone.class("mono wrap queried")].into_iter().chain(row.cells()).chain([watched]));
    }
    page.render(&Report {
        page: &page,
        scope: &scope,
        month: &report.month,
        is_filter_ignored: filter != scope.filter,
        table,
    })
}
