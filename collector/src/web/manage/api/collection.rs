//! The schedule, storage, the address databases and export.

use std::sync::Arc;

use axum::extract::State;
use chrono::{DateTime, Utc};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::enrich::DatabaseStatus;
use crate::export::{self, ClusterReport, ClusterSettings, ExportStatus, Owner, SetAside, with_kept_secrets};
use crate::pull::Schedule;
use crate::time::date_time;
use crate::traffic::Retention;
use crate::web::manage::cluster::{MAX_SET_ASIDE, claim_prefix};
use crate::web::manage::collection::{CollectionTest, ScheduleChange, change_schedule, run_test};
use crate::web::{Admin, App, Json};
use crate::{Collector, Error, Result};

type Shared = State<Arc<Collector>>;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(get_collection))
        .routes(routes!(get_schedule, patch_schedule))
        .routes(routes!(test_collection))
        .routes(routes!(get_cluster, put_cluster))
        .routes(routes!(test_cluster))
        .routes(routes!(take_over_cluster))
        .routes(routes!(list_set_aside))
}

#[derive(Serialize, ToSchema)]
struct Collection {
    schedule: Schedule,
    export: ExportStatus,
    address_databases: Vec<DatabaseStatus>,
    storage: Storage,
}

#[derive(Serialize, ToSchema)]
struct Storage {
    used_bytes: u64,
    max_bytes: u64,
    /// The start of the first stored window.
    from: Option<DateTime<Utc>>,
    /// The end of the last.
    to: Option<DateTime<Utc>>,
    /// The `[retention]` settings.
    #[schema(value_type = Object)]
    retention: Retention,
}

/// The schedule, the outbox, the address databases and storage.
#[utoipa::path(get, path = "/api/v1/collection", tag = "collection", responses((status = OK, body = Collection)))]
async fn get_collection(State(collector): Shared) -> Result<Json<Collection>> {
    let (store, retention) = (&collector.store, collector.settings.retention.clone());
    let (from, to) = store.traffic.extent().await?.map(|(from, to)| (date_time(from), date_time(to))).unzip();
    Ok(Json(Collection {
        schedule: store.control.schedule().await?,
        export: export::status(store).await?,
        address_databases: collector.databases.status(),
        storage: Storage {
            used_bytes: store.database.used_bytes().await?,
            max_bytes: retention.max_disk.as_u64(),
            from,
            to,
            retention,
        },
    }))
}

/// When and how locations are pulled.
#[utoipa::path(get, path = "/api/v1/collection/schedule", tag = "collection", responses((status = OK, body = Schedule)))]
async fn get_schedule(State(collector): Shared) -> Result<Json<Schedule>> {
    collector.store.control.schedule().await.map(Json)
}

/// Starts or stops collection, or changes its frequency, timeout or retries.
#[utoipa::path(patch, path = "/api/v1/collection/schedule", tag = "collection", request_body = ScheduleChange,
    responses((status = OK, body = Schedule)))]
async fn patch_schedule(
    State(collector): Shared,
    admin: Admin,
    Json(change): Json<ScheduleChange>,
) -> Result<Json<Schedule>> {
    change_schedule(&collector, change, &admin).await.map(Json)
}

/// Tries the cluster and every location, and changes nothing.
#[utoipa::path(get, path = "/api/v1/collection/test", tag = "collection", responses((status = OK, body = CollectionTest)))]
async fn test_collection(State(collector): Shared) -> Result<Json<CollectionTest>> {
    run_test(&collector).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct ManagedCluster {
    /// The keys of `[elasticsearch]`, as `PUT` takes them. Secrets are null.
    #[schema(value_type = Object)]
    settings: ClusterSettings,
    has_credentials: bool,
    /// The settings come from the settings file or a flag, and cannot be changed here.
    fixed: bool,
    status: ExportStatus,
}

/// Where documents go, and how that is going.
#[utoipa::path(get, path = "/api/v1/collection/elasticsearch", tag = "collection", responses((status = OK, body = ManagedCluster)))]
async fn get_cluster(State(collector): Shared) -> Result<Json<ManagedCluster>> {
    let saved = export::settings(&collector.store).await?;
    Ok(Json(ManagedCluster {
        settings: saved.settings.without_secrets(),
        has_credentials: saved.settings.password.is_some() || saved.settings.api_key.is_some(),
        fixed: saved.fixed,
        status: export::status(&collector.store).await?,
    }))
}

/// Replaces the export settings. Without `urls` export is off.
#[utoipa::path(put, path = "/api/v1/collection/elasticsearch", tag = "collection",
    request_body(content = Object, description = "The keys of `[elasticsearch]`. Stored secrets are kept when left out; `\"\"` for either removes them."),
    responses((status = OK, body = ManagedCluster)))]
async fn put_cluster(
    State(collector): Shared,
    admin: Admin,
    Json(given): Json<ClusterSettings>,
) -> Result<Json<ManagedCluster>> {
    export::configure(&admin.store, &with_kept_secrets(&admin.store, given).await?).await?;
    get_cluster(State(collector)).await
}

/// Tries the settings that a `PUT` would save, and saves nothing.
#[utoipa::path(post, path = "/api/v1/collection/elasticsearch/test", tag = "collection",
    request_body(content = Object, description = "As for `PUT`."), responses((status = OK, body = ClusterReport)))]
async fn test_cluster(
    State(collector): Shared,
    _: Admin,
    Json(given): Json<ClusterSettings>,
) -> Result<Json<ClusterReport>> {
    if !given.is_on() {
        return Err(Error::invalid("urls", "give the URL of at least one node"));
    }
    export::test(&collector.store, &with_kept_secrets(&collector.store, given).await?).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct TakenOver {
    previous_owner: Option<Owner>,
}

/// Makes this collector the owner of the index prefix. The one that was stops exporting.
#[utoipa::path(post, path = "/api/v1/collection/elasticsearch/take-over", tag = "collection",
    responses((status = OK, body = TakenOver)))]
async fn take_over_cluster(admin: Admin) -> Result<Json<TakenOver>> {
    Ok(Json(TakenOver { previous_owner: claim_prefix(&admin.store).await? }))
}

#[derive(Serialize, ToSchema)]
struct SetAsideDocuments {
    documents: Vec<SetAside>,
}

/// The newest 1,000 documents that the cluster rejected.
#[utoipa::path(get, path = "/api/v1/collection/elasticsearch/set-aside", tag = "collection",
    responses((status = OK, body = SetAsideDocuments)))]
async fn list_set_aside(State(collector): Shared) -> Result<Json<SetAsideDocuments>> {
    Ok(Json(SetAsideDocuments { documents: collector.store.traffic.set_aside(MAX_SET_ASIDE).await? }))
}
