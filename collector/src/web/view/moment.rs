//! The storage that one request reads its traffic from.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use crate::storage::Storage;
use crate::web::App;

/// All its answers come from one moment, so a window that arrives meanwhile cannot make a part larger than
/// its whole.
pub(in crate::web) struct Moment(pub Storage);

impl FromRequestParts<App> for Moment {
    type Rejection = Infallible;

    async fn from_request_parts(_: &mut Parts, app: &App) -> Result<Self, Infallible> {
        Ok(Self(app.collector.store.at_one_moment()))
    }
}
