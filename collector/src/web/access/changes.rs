//! The page of who changed what.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;

use crate::web::{Admin, Cell, Page, Parameters, Table, format};
use crate::{Collector, Result};

const SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "access/changes.html")]
struct Changes<'a> {
    page: &'a Page,
    table: Table,
}

#[derive(Deserialize)]
pub(super) struct Position {
    before: Option<i64>,
}

pub(super) async fn show(
    State(collector): State<Arc<Collector>>,
    page: Page,
    _: Admin,
    Parameters(position): Parameters<Position>,
) -> Result<Response> {
    let limit = page.row_limit("changes", SHOWN);
    let changes = collector.store.control.changes(position.before, limit as u32 + 1).await?;
    let mut table = page
        .table("changes", "Who changed what", &["Time (UTC)", "Who", "Change", "Detail"])
        .empty("Nothing has been changed yet.");
    if let Some(older) = changes.get(limit) {
        table = table.more("Older", page.link_with("before", &(older.id + 1).to_string()));
    }
    for change in changes.into_iter().take(limit) {
        table.row([
            Cell::time(change.at),
            Cell::text(change.actor).class("nowrap"),
            Cell::text(format::sentence(&change.action)).csv(change.action).class("nowrap"),
            Cell::text(change.detail).class("prose"),
        ]);
    }
    page.render(&Changes { page: &page, table })
}
