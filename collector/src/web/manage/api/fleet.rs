//! The whole fleet at once: as JSON, as a file, compared and pushed.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use catchment_protocol::zone::Zones;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{FleetChanges, changes, save};
use crate::control::changes::Subject;
use crate::fleet::{Comparison, Edit, Missing, Pushed, WholeDescription, parse_zones};
use crate::web::form::Pairs;
use crate::web::manage::compare::{push_to_the_end, selected};
use crate::web::manage::file::apply;
use crate::web::manage::remote;
use crate::web::{Admin, App, Json, Parameters};
use crate::{Collector, Error, Result};

type Shared = State<Arc<Collector>>;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(get_fleet, apply_fleet))
        .routes(routes!(get_fleet_file, apply_fleet_file))
        .routes(routes!(get_fleet_zones, put_fleet_zones, leave_zones_to_probes))
        .routes(routes!(compare_fleet))
        .routes(routes!(push_fleet))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ApplyOptions {
    /// Answer the same, and save nothing.
    dry_run: bool,
    /// What becomes of the locations and anycasts that are left out.
    #[param(inline)]
    missing: Missing,
}

/// The wanted fleet, without its secrets.
#[utoipa::path(get, path = "/api/v1/fleet", tag = "fleet", responses((status = OK, body = WholeDescription)))]
async fn get_fleet(State(collector): Shared) -> Result<Json<WholeDescription>> {
    Ok(Json(collector.store.control.wanted().await?.describe()))
}

/// Makes the fleet what the body says, wholly or not at all.
#[utoipa::path(put, path = "/api/v1/fleet", tag = "fleet", params(ApplyOptions), request_body = WholeDescription,
    responses((status = OK, body = FleetChanges)))]
async fn apply_fleet(
    State(collector): Shared,
    admin: Admin,
    Parameters(options): Parameters<ApplyOptions>,
    Json(description): Json<WholeDescription>,
) -> Result<Json<FleetChanges>> {
    apply(&collector, description, options.missing, options.dry_run, &admin).await.map(changes)
}

/// The fleet file, without secrets.
#[utoipa::path(get, path = "/api/v1/fleet/file", tag = "fleet",
    responses((status = OK, body = String, content_type = "application/toml")))]
async fn get_fleet_file(State(collector): Shared) -> Result<impl IntoResponse> {
    let headers =
        [(CONTENT_TYPE, "application/toml"), (CONTENT_DISPOSITION, "attachment; filename=\"fleet.toml\"")];
    Ok((headers, collector.store.control.wanted().await?.describe().to_toml()?))
}

/// Makes the fleet what a fleet file says, wholly or not at all.
#[utoipa::path(put, path = "/api/v1/fleet/file", tag = "fleet", params(ApplyOptions),
    request_body(content = String, content_type = "application/toml"), responses((status = OK, body = FleetChanges)))]
async fn apply_fleet_file(
    State(collector): Shared,
    admin: Admin,
    Parameters(options): Parameters<ApplyOptions>,
    body: Bytes,
) -> Result<Json<FleetChanges>> {
    let description = WholeDescription::from_toml(&body, "the body")?;
    apply(&collector, description, options.missing, options.dry_run, &admin).await.map(changes)
}

#[derive(Serialize, ToSchema)]
struct FleetZones {
    /// In lower-case ASCII, with their final dots. Null while each probe keeps its own.
    #[schema(value_type = Option<Vec<String>>)]
    zones: Option<Zones>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewZones {
    /// Up to 10,000, in any letter case, with a final dot or none, in ASCII or Unicode.
    zones: Vec<String>,
}

/// The zones that every probe should count apart.
#[utoipa::path(get, path = "/api/v1/fleet/zones", tag = "fleet", responses((status = OK, body = FleetZones)))]
async fn get_fleet_zones(State(collector): Shared) -> Result<Json<FleetZones>> {
    Ok(Json(FleetZones { zones: collector.store.control.zones().await? }))
}

/// Replaces the zones. The probes get them at the next push.
#[utoipa::path(put, path = "/api/v1/fleet/zones", tag = "fleet", request_body = NewZones,
    responses((status = OK, body = FleetChanges)))]
async fn put_fleet_zones(
    State(collector): Shared,
    admin: Admin,
    Json(NewZones { zones }): Json<NewZones>,
) -> Result<Json<FleetChanges>> {
    save(&collector, Edit::SetZones(Some(parse_zones(zones)?)), admin).await
}

/// Stops comparing and pushing zones. Each probe keeps those that it has.
#[utoipa::path(delete, path = "/api/v1/fleet/zones", tag = "fleet", responses((status = OK, body = FleetChanges)))]
async fn leave_zones_to_probes(State(collector): Shared, admin: Admin) -> Result<Json<FleetChanges>> {
    save(&collector, Edit::SetZones(None), admin).await
}

/// A misspelt parameter must not widen a push to the whole fleet.
fn only_locations(pairs: &Pairs) -> Result<Vec<String>> {
    match pairs.iter().find(|(name, _)| name != "location") {
        Some((name, _)) => Err(Error::invalid(name, "is not a parameter; the only one is `location`")),
        None => Ok(selected(pairs)),
    }
}

#[derive(Serialize, ToSchema)]
struct Comparisons {
    locations: Vec<Comparison>,
}

/// How the servers differ from the wanted fleet.
#[utoipa::path(get, path = "/api/v1/fleet/compare", tag = "fleet", responses((status = OK, body = Comparisons)),
    params(("location" = Option<Vec<String>>, Query, description = "Only these; may be repeated")))]
async fn compare_fleet(
    State(collector): Shared,
    Parameters(pairs): Parameters<Pairs>,
) -> Result<Json<Comparisons>> {
    Ok(Json(Comparisons { locations: remote(&collector).await?.compare(&only_locations(&pairs)?).await? }))
}

#[derive(Serialize, ToSchema)]
struct Pushes {
    locations: Vec<Pushed>,
}

/// Sends probe lists, anycasts and zones to the locations that differ. Each has its own outcome.
#[utoipa::path(post, path = "/api/v1/fleet/push", tag = "fleet", responses((status = OK, body = Pushes)),
    params(("location" = Option<Vec<String>>, Query, description = "Only these; may be repeated")))]
async fn push_fleet(
    State(collector): Shared,
    admin: Admin,
    Parameters(pairs): Parameters<Pairs>,
) -> Result<Json<Pushes>> {
    let remote = remote(&collector).await?;
    admin.store.control.require_unchanged(Subject::Fleet).await?;
    Ok(Json(Pushes { locations: push_to_the_end(remote, only_locations(&pairs)?, admin.name).await? }))
}
