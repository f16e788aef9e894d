//! Alerts: pages and API.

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

/// The number beside "Alerts" in the navigation of every page.
pub(super) fn firing_count(_collector: &crate::Collector) -> usize {
    0
}
