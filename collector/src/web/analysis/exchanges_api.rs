//! The API for exchanges, each location's exchanges and the existing peers.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Extension, Path, State};
use catchment_protocol::secret::Secret;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::analysis::exchanges::{self, Download, ExchangeName, Import, Loaded, PEERINGDB_URL, Presence};
use crate::blocking::compute;
use crate::web::form::{Sent, Upload};
use crate::web::{Admin, App, BodyLimit, Json, Parameters};
use crate::{Collector, Result};

/// Of all files together, as they are sent.
pub(super) const MAX_UPLOAD_BYTES: usize = 256 << 20;
/// With room for the form around the files, and for 100,000 peers.
pub(in crate::web) const BODY_LIMITS: &[BodyLimit] = &[
    (super::exchanges::PATH, MAX_UPLOAD_BYTES + (1 << 20)),
    ("/api/v1/exchanges", MAX_UPLOAD_BYTES + (1 << 20)),
    ("/api/v1/presence/peers", 2 << 20),
];

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(search_exchanges, load_exchanges))
        .routes(routes!(download_exchanges))
        .routes(routes!(show_presence))
        .routes(routes!(assign_exchanges))
        .routes(routes!(set_peers))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Search {
    /// Part of a name or a city, a country's code, or an id.
    search: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ExchangeList {
    rows: Vec<ExchangeName>,
}

/// List the loaded exchanges
#[utoipa::path(get, path = "/api/v1/exchanges", tag = "exchanges", params(Search),
    responses((status = OK, description = "The largest first", body = ExchangeList)))]
async fn search_exchanges(
    State(collector): State<Arc<Collector>>,
    Parameters(Search { search }): Parameters<Search>,
) -> Result<Json<ExchangeList>> {
    Ok(Json(ExchangeList { rows: exchanges::search(&collector.store, &search.unwrap_or_default()).await? }))
}

/// Load a file of exchanges
///
/// PeeringDB's `ix` or `netixlan` as JSON, or a CSV of `id,asn,location`; gzipped or not, and up to
/// 256 MiB. Send the parts of one list together, as `multipart/form-data`; if one is bad, nothing changes.
#[utoipa::path(post, path = "/api/v1/exchanges", tag = "exchanges",
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = OK, description = "What is stored now", body = Loaded)))]
async fn load_exchanges(
    admin: Admin,
    Extension(sent): Extension<Sent>,
    bytes: Bytes,
) -> Result<Json<Loaded>> {
    let alone = || vec![Upload { file_name: "the file".into(), bytes }];
    let import = read(if sent.uploads.is_empty() { alone() } else { sent.uploads }).await?;
    exchanges::load(&admin.store, import).await.map(Json)
}

pub(super) async fn read(uploads: Vec<Upload>) -> Result<Import> {
    compute(async move {
        let mut import = Import::default();
        uploads.into_iter().try_for_each(|file| import.add_file(&file.file_name, &file.bytes[..]))?;
        Ok(import)
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExchangeSource {
    /// The API or a mirror of it. By default, `https://www.peeringdb.com/api`.
    url: Option<String>,
    /// It is used for this download and not kept.
    #[schema(value_type = Option<String>)]
    api_key: Option<Secret>,
}

/// Load the exchanges from PeeringDB
///
/// It answers when the download is done, which PeeringDB's rate limit stretches to about a minute.
#[utoipa::path(post, path = "/api/v1/exchanges/download", tag = "exchanges", request_body = ExchangeSource,
    responses((status = OK, description = "What is stored now", body = Loaded)))]
async fn download_exchanges(admin: Admin, Json(source): Json<ExchangeSource>) -> Result<Json<Loaded>> {
    let download = Download::new(source.url.as_deref().unwrap_or(PEERINGDB_URL), source.api_key.as_ref())?;
    exchanges::load(&admin.store, download.run().await?).await.map(Json)
}

/// Show each location's exchanges and the existing peers
#[utoipa::path(get, path = "/api/v1/presence", tag = "exchanges",
    responses((status = OK, description = "What is loaded and set", body = Presence)))]
async fn show_presence(State(collector): State<Arc<Collector>>) -> Result<Json<Presence>> {
    exchanges::presence(&collector.store).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExchangeIds {
    exchanges: Vec<u32>,
}

/// Replace the exchanges of a location
#[utoipa::path(put, path = "/api/v1/presence/locations/{location}", tag = "exchanges",
    params(("location" = String, Path, description = "The location's name")), request_body = ExchangeIds,
    responses((status = OK, description = "What is set now", body = Presence)))]
async fn assign_exchanges(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Path(location): Path<String>,
    Json(ids): Json<ExchangeIds>,
) -> Result<Json<Presence>> {
    exchanges::assign(&admin.store, &location, &ids.exchanges).await?;
    exchanges::presence(&collector.store).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PeerList {
    /// ASNs.
    peers: Vec<u32>,
}

/// Replace the list of existing peers
#[utoipa::path(put, path = "/api/v1/presence/peers", tag = "exchanges", request_body = PeerList,
    responses((status = OK, description = "What is set now", body = Presence)))]
async fn set_peers(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Json(list): Json<PeerList>,
) -> Result<Json<Presence>> {
    exchanges::set_peers(&admin.store, &list.peers).await?;
    exchanges::presence(&collector.store).await.map(Json)
}
