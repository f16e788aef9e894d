//! The page on where the traffic comes from: figures, map, levels and the catchment matrix.

use askama::Template;
use axum::response::Response;

use super::api::Rows;
use super::map::Map;
use super::{compact, heat, matrix_columns, options, rtt_cells, rtt_figure};
use crate::Result;
use crate::analysis::catchments::{self, Answered, Catchments};
use crate::analysis::is_quick_in_detail;
use crate::analysis::origins::{self, Level, Origins};
use crate::enrich::Country;
use crate::time::rfc3339;
use crate::traffic::{Dimension, Question, TrafficRow};
use crate::web::view::link;
use crate::web::{Cell, Figure, Moment, Page, Scope, Table, format};

const PATH: &str = "/analysis";
const SHOWN_ROWS: usize = 50;
const MATRIX_ROWS: usize = 25;
/// Each level, with its name for one row and for several.
const LEVELS: [(Level, &str, &str); 6] = [
    (Level::Region, "Region", "Regions"),
    (Level::Subregion, "Subregion", "Subregions"),
    (Level::Country, "Country", "Countries"),
    (Level::Asn, "Network", "Networks"),
    (Level::Anycast, "Anycast", "Anycasts"),
    (Level::IpVersion, "IP version", "IP versions"),
];

#[derive(Template)]
#[template(path = "analysis/origins.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    total: TrafficRow,
    figures: [Figure; 4],
    level: Level,
    /// From the world down to the filter: each name and link.
    trail: Vec<(String, String)>,
    by_location: bool,
    map: Map,
    rows: Table,
    anycasts: Option<Table>,
    matrix: Table,
    export: String,
}

pub(super) async fn page(Moment(store): Moment, page: Page, scope: Scope) -> Result<Response> {
    let (store, question) = (&store, scope.question());
    let level = options::<Rows>(page.pairs())?.by.unwrap_or(Level::below(&scope.filter));
    let percentiles = level != Level::Asn
        || page.parameter("percentiles").is_some()
        || is_quick_in_detail(store, &question).await?;
    let of_rows = Question { percentiles, ..question.clone().top(page.row_limit("origins", SHOWN_ROWS)) };
    let of_anycasts = Question { percentiles: true, ..question.clone() };
    let matrix_level = match level {
        Level::Asn => Level::Country,
        Level::Anycast | Level::IpVersion => Level::Region,
        place => place,
    };
    let questions = [
        &origins::of_all(&question),
        &origins::of_rows(&of_rows, level),
        &origins::of_rows(&of_anycasts, Level::Anycast),
        &catchments::of_cells(&question, Level::Country),
        &catchments::of_cells(&question, matrix_level),
    ];
    let [total, rows, anycasts, countries, matrix] = store.traffic.answer_together(questions).await?;
    let (rows, anycasts) =
        (Origins::new(level, &total, rows), Origins::new(Level::Anycast, &total, anycasts));
    let (countries, matrix) =
        (catchments::matrix(Level::Country, &countries), catchments::matrix(matrix_level, &matrix));

    let mut table = table(&page, &scope, "origins", &rows);
    if !percentiles {
        table = table.more("Add the median and 90th percentile", page.link_with("percentiles", "true"));
    }
    let by_location = page.parameter("colour") == Some("location");
    let (from, to) = (rfc3339(scope.from), rfc3339(scope.to));
    let filters = page.pairs().filter(|(name, _)| name.parse::<Dimension>().is_ok());
    page.render(&View {
        page: &page,
        scope: &scope,
        level,
        trail: trail(&page, &scope),
        by_location,
        map: Map::new(&countries, by_location, &scope),
        rows: table,
        anycasts: (level != Level::Anycast).then(|| self::table(&page, &scope, "anycasts", &anycasts)),
        matrix: matrix_table(&page, &scope, &matrix)?,
        export: link(
            "/api/v1/analysis/clients",
            filters.chain([("from", from.as_str()), ("to", to.as_str())]),
        ),
        figures: figures(&rows),
        total: rows.total,
    })
}

fn figures(Origins { total, period, .. }: &Origins) -> [Figure; 4] {
    let [median, slowest] = [total.rtt_p50_ms, total.rtt_p90_ms].map(|ms| format::rtt(ms.flatten()));
    [
        Figure::new("Queries", compact(&total.queries), period.to_string()),
        rtt_figure("Weighted RTT", &total.sums.into(), ""),
        Figure::new("Median", median, "Half of the covered queries are faster"),
        Figure::new("90th percentile", slowest, "A tenth are slower"),
    ]
}

fn names(level: Level) -> (&'static str, &'static str) {
    LEVELS.iter().find(|known| known.0 == level).map_or(("", ""), |&(_, one, several)| (one, several))
}

fn trail(page: &Page, scope: &Scope) -> Vec<(String, String)> {
    let filter = &scope.filter;
    let only = |values: &[String]| (values.len() == 1).then(|| values[0].clone());
    let country = only(&filter.country).and_then(|code| Country::from_code(&code));
    let steps = [
        ("region", country.and_then(Country::region).map(String::from).or(only(&filter.region))),
        ("subregion", country.and_then(Country::subregion).map(String::from).or(only(&filter.subregion))),
        ("country", only(&filter.country)),
    ];
    let is_place = |name: &str| name == "by" || steps.iter().any(|(place, _)| *place == name);
    let mut kept: Vec<_> = page.pairs().filter(|(name, _)| !is_place(name)).collect();
    let mut trail = vec![("World".into(), link(PATH, kept.iter().copied()))];
    for (place, value) in steps.iter().filter_map(|(place, value)| Some((*place, value.as_deref()?))) {
        kept.push((place, value));
        let name = country.filter(|_| place == "country").and_then(Country::name).unwrap_or(value);
        trail.push((name.into(), link(PATH, kept.iter().copied())));
    }
    trail
}

fn table(page: &Page, scope: &Scope, id: &str, origins: &Origins) -> Table {
    let (level, (one, several)) = (origins.by, names(origins.by));
    let has_percentiles = origins.rows.iter().any(|row| row.traffic.rtt_p50_ms.is_some());
    let columns =
        [one, "#Queries", "#Share", "#Mean RTT", "#Weighted RTT", "#Coverage", "#Median", "#90th percentile"];
    let shown = if has_percentiles { columns.len() } else { columns.len() - 2 };
    let mut table = page.table(id, several, &columns[..shown]).notes(&origins.notes);
    for row in &origins.rows {
        let traffic = &row.traffic;
        let name = match scope.cell(level.dimension(), traffic) {
            name if level == Level::Asn => name,
            name => name.link(scope.link_with(PATH, &[(level.dimension().name(), &level.value(traffic))])),
        };
        let [weighted, coverage] = rtt_cells(traffic.sums.into());
        let [median, slowest] = [traffic.rtt_p50_ms, traffic.rtt_p90_ms].map(|ms| Cell::rtt(ms.flatten()));
        let (queries, mean) = (Cell::count(traffic.queries), Cell::rtt(traffic.rtt_mean_ms));
        let cells =
            [name.class("name"), queries, Cell::bar(row.share), mean, weighted, coverage, median, slowest];
        table.row(cells.into_iter().take(shown));
    }
    table.out_of(origins.total_rows)
}

#[derive(Template)]
#[template(path = "analysis/answered.html")]
struct AnsweredCell<'a> {
    cell: &'a Answered,
    href: String,
}

fn matrix_table(page: &Page, scope: &Scope, matrix: &Catchments) -> Result<Table> {
    let (one, _) = names(matrix.by);
    let columns = matrix_columns(one, &matrix.locations);
    let about = format!(
        "The share of each {} that a location answers, over its weighted RTT and coverage.",
        one.to_lowercase()
    );
    let mut table = page
        .table("catchments", "Catchments", &Vec::from_iter(columns.iter().map(String::as_str)))
        .about(about);
    let limit = page.row_limit("catchments", MATRIX_ROWS);
    for row in matrix.rows.iter().take(limit) {
        let origin = (matrix.by.dimension().name(), row.origin.as_str());
        let name = match Country::from_code(&row.origin) {
            Some(_) => scope.country_cell(&row.origin),
            None => Cell::text(format::sentence(&row.origin)),
        };
        let mut cells = vec![name.link(scope.link_with(PATH, &[origin])).class("name")];
        for location in &matrix.locations {
            let href = scope.link_with(PATH, &[origin, ("location", location), ("by", "asn")]);
            cells.push(match row.locations.iter().find(|cell| cell.location == *location) {
                Some(cell) => Cell::markup(&AnsweredCell { cell, href })?
                    .csv(format!("{:.6}", cell.share))
                    .class(heat(cell.share)),
                None => Cell::text("").csv(0).class(heat(0.0)),
            });
        }
        table.row(cells);
    }
    Ok(table.out_of(matrix.rows.len()))
}
