//! The table of servers' health, and the page that has all of it.

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::health::{Condition, ServerHealth, server_health};
use super::roster::Roster;
use crate::Result;
use crate::traffic::{Dimension, Filter};
use crate::web::{App, Cell, Moment, Page, Scope, Table, Tone, format};

#[derive(Template)]
#[template(path = "watch/servers.html")]
struct Servers<'a> {
    page: &'a Page,
    scope: &'a Scope,
    table: Table,
}

pub(super) async fn show(
    State(app): State<App>,
    Moment(store): Moment,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    let health = server_health(&store, &Roster::read(&app, &store).await?, &scope.question()).await?;
    page.render(&Servers { page: &page, scope: &scope, table: table(&page, &scope, &health, usize::MAX) })
}

pub(super) fn table(page: &Page, scope: &Scope, servers: &[ServerHealth], shown: usize) -> Table {
    let columns = [
        "Server",
        "Location",
        "Condition",
        "#Newest window",
        "#Watched",
        "#Dropped",
        "#Undecodable",
        "#Folded",
        "Remarks",
    ];
    let mut table =
        page.table("health", "Server health", &columns).empty(if scope.filter == Filter::default() {
            "No server has answered yet. Add a location under Fleet."
        } else {
            "No server matches the filters."
        });
    let shown = page.row_limit("health", shown);
    if servers.len() > shown {
        table = table
            .about("The worst come first.")
            .more(&format!("All {} servers", servers.len()), scope.link("/servers"));
    }
    // Against the longest watched, so that neither the open minute nor a young fleet counts as a gap.
    let longest_ms = servers.iter().map(|server| server.observed_ms).max().unwrap_or(0);
    let count = |count| Cell::count(count).class(if count == 0 { "muted" } else { "" });
    for server in servers.iter().take(shown) {
        let location = &server.location;
        let watched =
            Cell::text(format::duration((server.observed_ms / 1_000) as i64)).csv(server.observed_ms / 1_000);
        table.row([
            server.server.as_deref().map_or_else(Cell::none, |name| scope.server_cell(location, name)),
            Cell::text(location).link(scope.drill_down(Dimension::Location, location)).class("name"),
            match server.condition {
                Condition::Healthy => Cell::badge("Healthy", Tone::Good),
                Condition::Degraded => Cell::badge("Degraded", Tone::Warning),
                Condition::Down => Cell::badge("Down", Tone::Bad),
                Condition::NotPulled => Cell::badge("Not pulled", Tone::Neutral),
            },
            server.newest_window_end.map_or_else(Cell::none, Cell::ago),
            watched.class(if server.observed_ms.saturating_add(60_000) < longest_ms {
                "warning"
            } else {
                ""
            }),
            count(server.dropped_packets),
            count(server.undecodable_packets),
            count(server.folded_queries),
            Cell::text(server.problems.join(". ")).class("prose"),
        ]);
    }
    table
}
