//! The page of one alert, with its evidence.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use axum::response::Response;

use super::{badge, chart, path_id};
use crate::alert::{self, Alert, Finding, Kind, Status};
use crate::web::view::link;
use crate::web::{Cell, Chart, Page, Table, Tone, format};
use crate::{Collector, Result, time};

#[derive(Template)]
#[template(path = "alerts/detail.html")]
struct Detail<'a> {
    page: &'a Page,
    alert: &'a Alert,
    badge: &'static str,
    tone: &'static str,
    facts: Vec<(&'static str, String)>,
    /// Each location that it touched, with a link to its traffic at the time.
    places: Vec<(String, String)>,
    charts: Vec<Chart>,
    tables: Vec<Table>,
}

/// The minutes around an alert, for links to other pages.
struct Around(String, String);

impl Around {
    fn link(&self, key: &str, value: &str) -> String {
        link(&format!("/{key}"), [(key, value), ("from", &self.0), ("to", &self.1)])
    }
}

pub(super) async fn show(
    State(collector): State<Arc<Collector>>,
    page: Page,
    Path(id): Path<String>,
) -> Result<Response> {
    let alert = alert::get(&collector.store, path_id(&id, "alert")?).await?;
    let (from, to) = chart::range(&collector.store, &alert).await?;
    let around = Around(time::rfc3339(from), time::rfc3339(to));
    let places = chart::locations(&alert).into_iter().map(|name| (around.link("location", &name), name));
    let tables = [findings(&page, &alert), networks(&page, &alert, &around), names(&page, &alert)];
    let (badge, tone) = badge(&alert);
    page.render(&Detail {
        page: &page,
        alert: &alert,
        badge,
        tone: tone.class(),
        facts: facts(&alert),
        places: places.collect(),
        charts: chart::charts(&collector.store, &alert, from, to).await?,
        tables: tables.into_iter().flatten().collect(),
    })
}

fn facts(alert: &Alert) -> Vec<(&'static str, String)> {
    let at = |at| format!("{} UTC", format::time(at));
    let mut facts = vec![("Started", at(alert.started_at)), ("Fired", at(alert.fired_at))];
    if let Some((resolved_at, why)) = alert.resolved_at.zip(alert.resolution) {
        facts.push(("Resolved", format!("{}: {}", at(resolved_at), why.text())));
    }
    let has = |kind: &Kind| alert.findings.iter().any(|finding| finding.symptoms.contains(kind));
    let symptoms = Vec::from_iter(Kind::ALL.into_iter().filter(has).map(Kind::title));
    if !symptoms.is_empty() {
        facts.push(("Comes with", symptoms.join(", ")));
    }
    facts
}

fn findings(page: &Page, alert: &Alert) -> Option<Table> {
    let mut table = page.table("findings", "Where", &["What was seen", "State"]);
    for finding in &alert.findings {
        let state = match finding.ended_at {
            Some(at) => Cell::badge("Ended", Tone::Good).detail(format::time(at)).class("nowrap"),
            None => Cell::badge("Going on", Tone::Warning),
        };
        table.row([Cell::text(&finding.summary).class("wrap story"), state]);
    }
    (alert.findings.len() > 1).then_some(table)
}

/// The cell that tells an alert's findings apart, if it has several.
fn place(alert: &Alert, finding: &Finding) -> Option<Cell> {
    let name = finding.server.as_ref().or(finding.location.as_ref());
    (alert.findings.len() > 1).then(|| name.map_or_else(Cell::none, Cell::text))
}

fn columns<'a>(alert: &Alert, own: &[&'a str]) -> Vec<&'a str> {
    (alert.findings.len() > 1).then_some("At").into_iter().chain(own.iter().copied()).collect()
}

fn networks(page: &Page, alert: &Alert, around: &Around) -> Option<Table> {
    let (title, own): (_, &[_]) = match alert.kind {
        Kind::CatchmentShift => {
            ("Networks that moved", &["Network", "From", "To", "#Moved", "#RTT before", "#RTT after"])
        }
        Kind::RttRegression => ("Networks that are slower", &["Network", "#Queries", "#Usual RTT", "#RTT"]),
        Kind::TrafficDrop => ("Networks that fell", &["Network", "#Usual", "#Queries"]),
        Kind::CaptureDrops | Kind::ServerImbalance => ("Busiest networks", &["Network", "#Queries"]),
        _ => ("Networks that rose", &["Network", "#Usual", "#Queries"]),
    };
    let mut table =
        page.table("networks", title, &columns(alert, own)).about("Queries in the minute before it fired.");
    for finding in &alert.findings {
        for network in &finding.networks {
            let location =
                |name: &Option<String>| name.as_ref().map_or_else(Cell::none, Cell::text).class("nowrap");
            let cells = own.iter().map(|&column| match column {
                "Network" => Cell::text(format::asn(network.asn))
                    .detail(network.as_name.clone().unwrap_or_default())
                    .link(around.link("asn", &network.asn.to_string())),
                "From" => location(&network.from_location),
                "To" => location(&network.to_location),
                "#Usual" => network.usual_queries.map_or_else(Cell::none, Cell::count),
                "#RTT before" | "#Usual RTT" => Cell::rtt(network.usual_rtt_ms),
                "#RTT after" | "#RTT" => Cell::rtt(network.rtt_ms),
                _ => Cell::count(network.queries),
            });
            table.row(place(alert, finding).into_iter().chain(cells));
        }
    }
    alert.findings.iter().any(|finding| !finding.networks.is_empty()).then_some(table)
}

fn names(page: &Page, alert: &Alert) -> Option<Table> {
    let table = page.table("names", "Names", &columns(alert, &["Name", "#Usual", "#Queries"]));
    let mut table =
        table.about("Estimated queries in the minute before it fired, for a name and all below it.");
    for finding in &alert.findings {
        for name in &finding.names {
            let cells = [
                Cell::text(&name.name).class("mono wrap"),
                Cell::count(name.usual_queries),
                Cell::count(name.queries),
            ];
            table.row(place(alert, finding).into_iter().chain(cells));
        }
    }
    alert.findings.iter().any(|finding| !finding.names.is_empty()).then_some(table)
}

impl Detail<'_> {
    fn may_silence(&self) -> bool {
        self.page.is_administrator() && self.alert.status == Status::Firing && !self.alert.silenced
    }
}
