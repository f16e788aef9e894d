//! The page on bad routing: the worst findings with their evidence drawn, then all in a table.

use askama::Template;
use axum::response::Response;

use super::{options, rtt_cells};
use crate::Result;
use crate::analysis::Figures;
use crate::analysis::bad_routing::{self, BadRouting, Evidence, Fault, Finding, NO_RTTS, Options, Witness};
use crate::analysis::report::Noted;
use crate::enrich::Country;
use crate::traffic::Dimension;
use crate::web::{Cell, Moment, Page, Scope, Table, Tone, format};

const CARDS: usize = 4;
const SHOWN_ROWS: usize = 50;

struct Bar {
    label: String,
    figures: Figures,
    percent: f64,
    is_slow: bool,
}

struct Card {
    network: Cell,
    kind: Cell,
    story: String,
    bars: Vec<Bar>,
    footnote: String,
}

#[derive(Template)]
#[template(path = "analysis/routing.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    options: Options,
    report: &'a BadRouting,
    notes: Vec<String>,
    has_rtts: bool,
    cards: Vec<Card>,
    table: Table,
}

pub(super) async fn page(Moment(store): Moment, page: Page, scope: Scope) -> Result<Response> {
    let options: Options = options(page.pairs())?;
    let question = scope.question().top(page.row_limit("routing", SHOWN_ROWS));
    let Noted { report, mut notes } = bad_routing::noted(&store, &question, options).await?;
    let has_rtts = notes.pop_if(|note| note == NO_RTTS).is_none();
    let cards = report.rows.iter().take(CARDS).map(|finding| card(finding, &scope, options)).collect();

    let columns = [
        "Network",
        "#Excess query-ms",
        "Country",
        "Answered by",
        "#Queries",
        "#Weighted RTT",
        "#Coverage",
        "Faster location",
        "#RTT there",
        "#Coverage there",
    ];
    let about = "Excess is queries times the RTT beyond that of the faster location: the most that a cure could save.";
    let mut table = page.table("routing", "All findings", &columns).about(about);
    for finding in &report.rows {
        let country = match (&finding.country, finding.kind) {
            (Some(code), _) => Cell::text(code).link(scope.drill_down(Dimension::Country, code)),
            (None, Fault::OneLocation) => Cell::badge("Worldwide", Tone::Warning),
            (None, Fault::ServedFar) => Cell::none(),
        };
        let start = [
            scope.asn_cell(finding.asn.into(), finding.as_name.as_deref()),
            Cell::number(finding.excess_query_ms).class("strong"),
            country,
            Cell::text(&finding.location).class("name"),
            Cell::count(finding.figures.queries),
        ];
        table.row(start.into_iter().chain(rtt_cells(finding.figures)).chain(faster_cells(finding, &page)));
    }
    page.render(&View {
        page: &page,
        scope: &scope,
        options,
        report: &report,
        notes,
        has_rtts,
        cards,
        table: table.out_of(report.total_rows),
    })
}

fn faster_cells(finding: &Finding, page: &Page) -> [Cell; 3] {
    let Some(evidence) = finding.evidence.iter().find(|evidence| evidence.kind != Witness::Region) else {
        let by_country =
            Cell::text("See its countries").link(page.link_with("asn", &finding.asn.to_string()));
        return [by_country.csv("").class("nowrap"), Cell::none(), Cell::none()];
    };
    let whom = if evidence.kind == Witness::SameNetwork { "for this network" } else { "for its country" };
    let [rtt, coverage] = rtt_cells(evidence.figures);
    [Cell::text(&evidence.location).detail(whom).class("name"), rtt, coverage]
}

fn kind(finding: &Finding) -> Cell {
    match finding.kind {
        Fault::ServedFar => Cell::badge("Served far away", Tone::Bad),
        Fault::OneLocation => Cell::badge("All on one location", Tone::Warning),
    }
}

fn country_name(finding: &Finding) -> &str {
    let code = finding.country.as_deref();
    code.and_then(Country::from_code).and_then(Country::name).or(code).unwrap_or("an unknown country")
}

fn label(evidence: &Evidence, finding: &Finding) -> String {
    match evidence.kind {
        Witness::SameNetwork => format!("This network at {}", evidence.location),
        Witness::SameCountry => format!("{} at {}", country_name(finding), evidence.location),
        Witness::Region => format!("From {}", evidence.region.unwrap_or_default()),
    }
}

fn card(finding: &Finding, scope: &Scope, options: Options) -> Card {
    let Finding { location, figures, evidence, .. } = finding;
    let share = format::share(finding.share);
    let mut bars: Vec<_> =
        evidence.iter().map(|evidence| (label(evidence, finding), evidence.figures)).collect();
    let story = match finding.kind {
        Fault::ServedFar => {
            bars.insert(0, (format!("This network at {location}"), *figures));
            let faster = evidence.first().map_or("", |evidence| &evidence.location);
            let country = country_name(finding);
            format!(
                "Its clients in {country} reach {location}, though {faster} is much nearer. That is {share} of its queries."
            )
        }
        Fault::OneLocation => {
            format!(
                "It has clients in {} regions, yet {share} of its queries land on {location}.",
                evidence.len()
            )
        }
    };
    let rtt_ms = |figures: &Figures| figures.rtt_weighted_ms.unwrap_or_default();
    let longest_ms = bars.iter().map(|(_, figures)| rtt_ms(figures)).fold(1.0, f64::max);
    let bars = bars.into_iter().enumerate().map(|(position, (label, figures))| Bar {
        label,
        percent: rtt_ms(&figures) / longest_ms * 100.0,
        is_slow: if finding.kind == Fault::ServedFar {
            position == 0
        } else {
            rtt_ms(&figures) >= options.far_ms
        },
        figures,
    });
    let (samples, excess) = (format::count(finding.rtt_samples), format::compact(finding.excess_query_ms));
    Card {
        network: scope.asn_cell(finding.asn.into(), finding.as_name.as_deref()),
        kind: kind(finding),
        story,
        bars: bars.collect(),
        footnote: format!("{samples} handshakes measured. Up to {excess} query-ms to gain."),
    }
}
