//! The routes that read and change the anycasts and the zones.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{delete, get};
use axum::{Json, Router};
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::simple::{
    self, ApiError, ConfigChange, ConfigQuery, ConfigState, JsonBody, RemoveAnycasts,
};

use super::Shared;
use super::routes::blocking;

type Probe = State<Arc<Shared>>;
type Answer = Result<Json<ConfigState>, ApiError>;

pub fn router() -> Router<Arc<Shared>> {
    Router::new()
        .route(simple::CONFIG_PATH, get(read).post(replace).delete(remove_anycasts))
        .route(simple::DELETE_CONFIG_PATH, delete(remove_all_anycasts))
}

async fn read(State(shared): Probe, query: ConfigQuery) -> Json<ConfigState> {
    Json(ConfigState::new(shared.in_force.anycasts(), shared.in_force.zones(), query))
}

/// Queries from before the request keep their old labels and zones, and those after the answer get the new.
async fn change(
    shared: Arc<Shared>,
    query: ConfigQuery,
    edit: impl FnOnce(Anycasts) -> ConfigChange + Send + 'static,
) -> Answer {
    shared.catch_up().await;
    let changing = Arc::clone(&shared);
    let (anycasts, zones) =
        blocking(move || changing.in_force.change(edit)).await?.map_err(ApiError::internal)?;
    shared.catch_up().await;
    tracing::info!(
        count = anycasts.as_map().len(),
        zones = zones.as_slice().len(),
        "the anycasts or zones were changed"
    );
    Ok(Json(ConfigState::new(anycasts, zones, query)))
}

async fn replace(State(shared): Probe, query: ConfigQuery, JsonBody(new): JsonBody<ConfigChange>) -> Answer {
    new.zones.iter().try_for_each(|zones| shared.budget.check_zones(zones)).map_err(ApiError::bad_request)?;
    change(shared, query, |_| new).await
}

async fn remove_anycasts(
    State(shared): Probe,
    query: ConfigQuery,
    JsonBody(named): JsonBody<RemoveAnycasts>,
) -> Answer {
    change(shared, query, move |mut anycasts| {
        for name in &named.anycast {
            anycasts.remove(name.trim());
        }
        ConfigChange::new(anycasts, None)
    })
    .await
}

async fn remove_all_anycasts(State(shared): Probe, query: ConfigQuery) -> Answer {
    change(shared, query, |_| ConfigChange::new(Anycasts::default(), None)).await
}
