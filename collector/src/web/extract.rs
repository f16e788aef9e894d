//! What handlers take from a request. Each names the field at fault when it refuses.

use std::convert::Infallible;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use axum::body::Bytes;
use axum::extract::{ConnectInfo, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use catchment_protocol::settings::decode_text;
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use super::failure::Failure;
use super::{App, Viewer, versions};
use crate::storage::Storage;
use crate::{Error, Result};

impl FromRequestParts<App> for Viewer {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, _: &App) -> Result<Self, Response> {
        head.extensions.get().cloned().ok_or_else(|| StatusCode::UNAUTHORIZED.into_response())
    }
}

/// An administrator. A GET route that takes one is closed to read-only viewers.
pub(super) struct Admin {
    pub name: String,
    /// Its changes are logged under that name, and refused if the request says that it saw an older version.
    pub store: Storage,
}

impl FromRequestParts<App> for Admin {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, app: &App) -> Result<Self, Failure> {
        let viewer = head.extensions.get::<Viewer>().filter(|viewer| viewer.is_administrator());
        let refusal =
            || Failure::new(StatusCode::FORBIDDEN, "this is for administrators; your access is read-only");
        let name = viewer.ok_or_else(refusal)?.name.clone();
        let mut store = app.collector.store.by(&name);
        if let Some(versions) = versions::seen(head) {
            store.control = store.control.having_seen(versions);
        }
        Ok(Self { name, store })
    }
}

/// The address that failed attempts are counted against.
pub(super) struct Peer(pub IpAddr);

impl Peer {
    pub fn of(app: &App, head: &Parts) -> Self {
        // Only the last entry is the proxy's own; the client may have written those before it.
        let line = head.headers.get_all("x-forwarded-for").iter().next_back();
        let forwarded = line.filter(|_| app.collector.settings.web.behind_https_proxy);
        let forwarded =
            forwarded.and_then(|line| line.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
        let connected = head.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
        Self(forwarded.or(connected).unwrap_or(Ipv4Addr::UNSPECIFIED.into()))
    }
}

impl FromRequestParts<App> for Peer {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, app: &App) -> Result<Self, Infallible> {
        Ok(Self::of(app, head))
    }
}

/// The parameters of the URL. `Vec<(String, String)>` takes them all, repeats included.
pub(super) struct Parameters<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<App> for Parameters<T> {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, _: &App) -> Result<Self> {
        from_pairs(head.uri.query().unwrap_or_default(), "parameters").map(Self)
    }
}

/// A JSON body, whatever its `Content-Type`, or a JSON answer.
pub(super) struct Json<T>(pub T);

impl<T: DeserializeOwned> FromRequest<App> for Json<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let body = body(request).await?;
        let text = decode_text(&body).map_err(|error| Error::invalid("body", error))?;
        if text.trim().is_empty() {
            return Err(Error::invalid("body", "is empty; send JSON"));
        }
        let mut reader = serde_json::Deserializer::from_str(&text);
        let value =
            serde_path_to_error::deserialize(&mut reader).map_err(|error| at_field(&error, "body"))?;
        reader.end().map_err(|error| Error::invalid("body", error))?;
        Ok(Self(value))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

/// The guard has read the body already, within its limit.
async fn body(request: Request) -> Result<Bytes> {
    axum::body::to_bytes(request.into_body(), usize::MAX).await.map_err(|error| Error::invalid("body", error))
}

fn from_pairs<T: DeserializeOwned>(text: &str, whole: &str) -> Result<T> {
    let reader = serde_urlencoded::Deserializer::new(form_urlencoded::parse(text.as_bytes()));
    serde_path_to_error::deserialize(reader).map_err(|error| at_field(&error, whole))
}

fn at_field(error: &serde_path_to_error::Error<impl Display>, whole: &str) -> Error {
    let path = error.path().to_string();
    Error::invalid(if matches!(path.as_str(), "." | "?") { whole } else { &path }, error.inner())
}
