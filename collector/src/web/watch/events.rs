//! The page of what happened to the fleet.

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use crate::analysis::known;
use crate::control::events::EventFilter;
use crate::traffic::{Dimension, Filter};
use crate::web::{App, Cell, Page, Scope, Table, Tone, format};
use crate::{Error, Result};

const SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "watch/events.html")]
struct Events<'a> {
    page: &'a Page,
    scope: &'a Scope,
    locations: Vec<String>,
    table: Table,
}

pub(super) async fn show(State(app): State<App>, page: Page) -> Result<Response> {
    let (collector, mut scope) = (&app.collector, Scope::unbounded(&app, &page).await?);
    scope.notes = known::location_notes(&collector.store, page.parameter("location")).await?;
    if (Filter { location: Vec::new(), ..scope.filter.clone() }) != Filter::default() {
        scope.notes.push("Events are filtered by location alone, so the other filters do not apply.".into());
    }
    let (from, to) = scope.chosen_ends();
    let before_id = page
        .parameter("before")
        .map(str::parse)
        .transpose()
        .map_err(|error| Error::invalid("before", error))?;
    let [location, kind] = ["location", "kind"].map(|name| page.parameter(name).map(String::from));
    let limit = page.row_limit("events", SHOWN);
    let events = collector
        .store
        .control
        .events(&EventFilter { from, to, location, kind, before_id }, limit as u32 + 1)
        .await?;

    let mut table = page
        .table("events", "Newest first", &["Time (UTC)", "Event", "Location", "Server", "What happened"])
        .empty(if page.parameters.is_empty() {
            "Nothing has happened. Failed pulls, restarts, gaps and alerts will show here."
        } else {
            "No event matches. Widen the range, or remove a filter."
        });
    if page.is_download() {
        table = table.out_of(events.len());
    }
    if let Some(older) = events.get(limit) {
        table = table.more("Older", page.link_with("before", &(older.id + 1).to_string()));
    }
    for event in events.into_iter().take(limit) {
        let location =
            |name: String| Cell::text(&name).link(scope.drill_down(Dimension::Location, &name)).class("name");
        table.row([
            Cell::time(event.at),
            Cell::badge(format::sentence(&event.kind), tone(&event.kind))
                .link(page.link_with("kind", &event.kind))
                .csv(event.kind),
            event.location.map_or_else(Cell::none, location),
            event.server.map_or_else(Cell::none, |name| Cell::text(name).class("name")),
            Cell::text(event.message).class("prose"),
        ]);
    }
    let mut locations = Vec::from_iter(collector.store.traffic.catalog().await?.locations.into_values());
    locations.sort();
    page.render(&Events { page: &page, scope: &scope, locations, table })
}

fn tone(kind: &str) -> Tone {
    match kind.rsplit('_').next() {
        Some("recovered" | "resolved") => Tone::Good,
        Some("failed" | "firing" | "fired" | "refused") => Tone::Bad,
        _ => Tone::Warning,
    }
}
