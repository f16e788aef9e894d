//! How the fleet is doing, and what has happened to it.

use axum::extract::State;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Rows, page_size};
use crate::analysis::known;
use crate::analysis::report::Noted;
use crate::control::events::{Event, EventFilter};
use crate::pull::LocationStatus;
use crate::traffic::Question;
use crate::web::watch::{Roster, ServerHealth, server_health};
use crate::web::{App, Json, Page, Parameters};
use crate::{Result, time};

const RECENT_S: i64 = 15 * time::MINUTE_S;

#[derive(Serialize, ToSchema)]
pub(super) struct CollectorStatus {
    version: &'static str,
    /// The traffic is a demo's.
    simulated: bool,
    /// The start and end of the stored traffic, or null if there is none.
    stored_from: Option<DateTime<Utc>>,
    stored_to: Option<DateTime<Utc>>,
    /// How each location has answered since the collector started.
    locations: Vec<LocationStatus>,
    /// The worst first, with the counts of the last 15 minutes.
    servers: Vec<ServerHealth>,
}

/// The health of each location and server
#[utoipa::path(
    get, path = "/api/v1/status", tag = "status",
    responses((status = 200, description = "The present state", body = CollectorStatus))
)]
pub(super) async fn get_status(State(app): State<App>) -> Result<Json<CollectorStatus>> {
    let store = &app.collector.store;
    let roster = Roster::read(&app, store).await?;
    let extent = store.traffic.extent().await?;
    let now = time::now();
    Ok(Json(CollectorStatus {
        version: env!("CARGO_PKG_VERSION"),
        simulated: app.site.simulated,
        stored_from: extent.map(|(from, _)| time::date_time(from)),
        stored_to: extent.map(|(_, to)| time::date_time(to)),
        locations: app.collector.puller.status(),
        servers: server_health(store, &roster, &Question::between(now - RECENT_S, now)).await?,
    }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct EventParameters {
    /// RFC 3339.
    from: Option<String>,
    /// RFC 3339, not included.
    to: Option<String>,
    /// In place of `from`: the time up to now or to `to`, such as `24h`.
    last: Option<String>,
    location: Option<String>,
    /// Such as `probe_restarted`.
    kind: Option<String>,
    /// Only events with a lower id.
    before: Option<i64>,
    /// 1,000 by default.
    limit: Option<usize>,
}

/// What happened to the fleet: failed pulls, restarts, gaps and alerts
#[utoipa::path(
    get, path = "/api/v1/events", tag = "status", params(EventParameters),
    responses((status = 200, description = "Newest first", body = Noted<Rows<Event>>))
)]
pub(super) async fn list_events(
    State(app): State<App>,
    page: Page,
    Parameters(asked): Parameters<EventParameters>,
) -> Result<Json<Noted<Rows<Event>>>> {
    let EventParameters { from, to, last, location, kind, before, limit } = asked;
    let (from, to) = super::range([from, to, last])?;
    let notes = known::location_notes(&app.collector.store, location.as_deref()).await?;
    let filter = EventFilter { from, to, location, kind, before_id: before };
    let limit = page_size(limit)?;
    let events = app.collector.store.control.events(&filter, limit + 1).await?;
    Ok(Json(Noted { report: Rows::newest_first(events, limit, &page, |event| event.id), notes }))
}
