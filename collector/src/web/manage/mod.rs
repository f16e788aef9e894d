//! Setting up the fleet and its collection: pages and API.

use axum::Router;
use utoipa_axum::router::OpenApiRouter;

use super::{App, Asset};

pub(super) const ASSETS: &[Asset] = &[];

pub(super) fn pages() -> Router<App> {
    Router::new()
}

pub(super) fn api() -> OpenApiRouter<App> {
    OpenApiRouter::new()
}
