//! The routes under `/api/v1/alerts`.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{path_id, silences};
use crate::alert::{
    self, Alert, AlertFilter, AlertSettings, Kind, NewSilence, Receiver, ReceiverSettings, Silence, Status,
};
use crate::analysis::known;
use crate::web::{Admin, App, Json, Parameters};
use crate::{Collector, Error, Result, time};

const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1_000;

type Shared = State<Arc<Collector>>;

pub(in crate::web) fn api() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_alerts))
        .routes(routes!(get_alert))
        .routes(routes!(get_alert_rules, put_alert_rules))
        .routes(routes!(list_silences, add_silence))
        .routes(routes!(end_silence))
        .routes(routes!(list_receivers))
        .routes(routes!(put_receiver, remove_receiver))
        .routes(routes!(test_receiver))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct AlertQuestion {
    status: Option<Status>,
    kind: Option<Kind>,
    /// A location of any finding, or one that a shift touched.
    location: Option<String>,
    /// RFC 3339. Alerts that had resolved by then are left out.
    from: Option<String>,
    /// RFC 3339. Alerts that had not started by then are left out.
    to: Option<String>,
    /// In place of `from`: the time up to now or to `to`, such as `24h`.
    last: Option<String>,
    /// The `next_before_id` of the page before.
    before_id: Option<i64>,
    /// From 1 to 1000, and 100 by default.
    limit: Option<u32>,
}

#[derive(Serialize, ToSchema)]
struct AlertList {
    /// The newest first.
    rows: Vec<Alert>,
    /// The `before_id` of the next page, or null on the last.
    next_before_id: Option<i64>,
    /// The end of the last minute that the rules have judged.
    judged_until: Option<DateTime<Utc>>,
    /// Says so if `location` does not exist.
    notes: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct SilenceList {
    rows: Vec<Silence>,
}

#[derive(Serialize, ToSchema)]
struct ReceiverList {
    rows: Vec<Receiver>,
}

/// List alerts, firing and resolved
#[utoipa::path(get, path = "/api/v1/alerts", tag = "alerts", params(AlertQuestion), responses((status = 200, body = AlertList)))]
async fn list_alerts(
    State(collector): Shared,
    Parameters(asked): Parameters<AlertQuestion>,
) -> Result<Json<AlertList>> {
    let AlertQuestion { status, kind, location, from, to, last, before_id, limit } = asked;
    let limit = limit.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(Error::invalid("limit", format!("must be from 1 to {MAX_LIMIT}")));
    }
    let given = |text: Option<String>| text.filter(|text| !text.trim().is_empty());
    let (from, to) = crate::web::api::range([from, to, last])?;
    let filter = AlertFilter { status, kind, location: given(location), from, to, before_id };
    let judged_until = collector.store.control.alerts_judged_until().await?.map(time::date_time);
    let mut rows = alert::list(&collector.store, &filter, limit + 1).await?;
    let more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    Ok(Json(AlertList {
        next_before_id: rows.last().filter(|_| more).map(|alert| alert.id),
        rows,
        judged_until,
        notes: known::location_notes(&collector.store, filter.location.as_deref()).await?,
    }))
}

/// Read one alert
#[utoipa::path(get, path = "/api/v1/alerts/{id}", tag = "alerts", params(("id" = i64, Path)), responses((status = 200, body = Alert)))]
async fn get_alert(State(collector): Shared, Path(id): Path<String>) -> Result<Json<Alert>> {
    alert::get(&collector.store, path_id(&id, "alert")?).await.map(Json)
}

/// Read the rules' settings
#[utoipa::path(get, path = "/api/v1/alerts/rules", tag = "alerts", responses((status = 200, body = AlertSettings)))]
async fn get_alert_rules(State(collector): Shared) -> Result<Json<AlertSettings>> {
    alert::settings(&collector.store).await.map(Json)
}

/// Replace the rules' settings
///
/// What is left out gets its default.
#[utoipa::path(put, path = "/api/v1/alerts/rules", tag = "alerts", request_body = AlertSettings, responses((status = 200, body = AlertSettings)))]
async fn put_alert_rules(admin: Admin, Json(new): Json<AlertSettings>) -> Result<Json<AlertSettings>> {
    alert::configure(&admin.store, &new).await?;
    Ok(Json(new))
}

/// List the silences in force
#[utoipa::path(get, path = "/api/v1/alerts/silences", tag = "alerts", responses((status = 200, body = SilenceList)))]
async fn list_silences(State(collector): Shared) -> Result<Json<SilenceList>> {
    Ok(Json(SilenceList { rows: collector.store.control.silences(time::now()).await? }))
}

/// Start a silence
#[utoipa::path(post, path = "/api/v1/alerts/silences", tag = "alerts", request_body = NewSilence, responses((status = 201, body = Silence)))]
async fn add_silence(
    State(collector): Shared,
    admin: Admin,
    Json(new): Json<NewSilence>,
) -> Result<(StatusCode, Json<Silence>)> {
    Ok((StatusCode::CREATED, Json(silences::start(&collector, &admin, new).await?)))
}

/// End a silence
#[utoipa::path(delete, path = "/api/v1/alerts/silences/{id}", tag = "alerts", params(("id" = i64, Path)), responses((status = 204)))]
async fn end_silence(State(collector): Shared, admin: Admin, Path(id): Path<String>) -> Result<StatusCode> {
    silences::stop(&collector, &admin, path_id(&id, "silence")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List the receivers, without their secrets
#[utoipa::path(get, path = "/api/v1/alerts/receivers", tag = "alerts", responses((status = 200, body = ReceiverList)))]
async fn list_receivers(State(collector): Shared) -> Result<Json<ReceiverList>> {
    Ok(Json(ReceiverList { rows: alert::receivers(&collector.store).await? }))
}

/// Add or replace a receiver
#[utoipa::path(put, path = "/api/v1/alerts/receivers/{name}", tag = "alerts", params(("name" = String, Path)),
    request_body = ReceiverSettings, responses((status = 200, body = Receiver)))]
async fn put_receiver(
    admin: Admin,
    Path(name): Path<String>,
    Json(settings): Json<ReceiverSettings>,
) -> Result<Json<Receiver>> {
    alert::put_receiver(&admin.store, &name, settings).await.map(Json)
}

/// Remove a receiver, and what is queued for it
#[utoipa::path(delete, path = "/api/v1/alerts/receivers/{name}", tag = "alerts", params(("name" = String, Path)), responses((status = 204)))]
async fn remove_receiver(admin: Admin, Path(name): Path<String>) -> Result<StatusCode> {
    alert::remove_receiver(&admin.store, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Send a test message
///
/// If it does not arrive, the answer is 409 and says why.
#[utoipa::path(post, path = "/api/v1/alerts/receivers/{name}/test", tag = "alerts", params(("name" = String, Path)), responses((status = 204)))]
async fn test_receiver(State(collector): Shared, _: Admin, Path(name): Path<String>) -> Result<StatusCode> {
    alert::test_receiver(&collector.store, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}
