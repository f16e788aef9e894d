//! Reading requests, and refusing them.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::one_line;
use crate::settings::{MAX_TEXT_BYTES, decode_text, explain};
use crate::wire::config::ConfigQuery;
use crate::wire::page::DEFAULT_MAX_ROWS;
use crate::wire::simple::{ErrorBody, IDEMPOTENCY_KEY, PREFER};

const MAX_KEY_LEN: usize = 128;

/// A refusal: an HTTP status, and one line with the cause and the cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl fmt::Display) -> Self {
        Self { status, message: one_line(&message.to_string()) }
    }

    pub fn bad_request(message: impl fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn internal(message: impl fmt::Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(ErrorBody { error: self.message })).into_response()
    }
}

/// A request's `Idempotency-Key`, if it has one.
pub fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, ApiError> {
    match headers.get(IDEMPOTENCY_KEY).map(|key| key.to_str()) {
        None => Ok(None),
        Some(Ok(key)) if (1..=MAX_KEY_LEN).contains(&key.len()) => Ok(Some(key.to_owned())),
        Some(_) => {
            Err(ApiError::bad_request(format!("an Idempotency-Key is 1 to {MAX_KEY_LEN} ASCII characters")))
        }
    }
}

/// The wait in a request's [`PREFER`] header, if it has one.
pub fn preferred_wait(headers: &HeaderMap) -> Option<Duration> {
    let mut preferences = headers.get(PREFER)?.to_str().ok()?.split(',');
    let seconds: u32 = preferences.find_map(|each| each.trim().strip_prefix("wait=")?.parse().ok())?;
    Some(Duration::from_secs(seconds.max(1).into()))
}

/// Extracts the parameters of `GET /v1/windows`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PageQuery {
    /// `None` if absent or empty.
    pub after: Option<String>,
    /// From 1 to [`DEFAULT_MAX_ROWS`].
    pub max_rows: usize,
}

impl<S: Sync> FromRequestParts<S> for PageQuery {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct Given {
            after: Option<String>,
            max_rows: Option<usize>,
        }
        let Query(Given { after, max_rows }) = Query::try_from_uri(&head.uri)
            .map_err(|_| ApiError::bad_request("give `after` once, and `max_rows` once as a whole number"))?;
        Ok(Self {
            after: after.filter(|cursor| !cursor.is_empty()),
            max_rows: max_rows.unwrap_or(DEFAULT_MAX_ROWS).clamp(1, DEFAULT_MAX_ROWS),
        })
    }
}

impl<S: Sync> FromRequestParts<S> for ConfigQuery {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let refusal = |_| ApiError::bad_request("give `digest` once, as true or false");
        Query::try_from_uri(&head.uri).map(|Query(query)| query).map_err(refusal)
    }
}

/// Extracts a JSON object whatever its `Content-Type`, leaving out its `login`.
#[derive(Debug, Clone)]
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned> JsonBody<T> {
    pub fn parse(body: &[u8]) -> Result<T, ApiError> {
        let text = decode_text(body).map_err(|error| ApiError::bad_request(format!("the body: {error}")))?;
        let mut members = serde_json::from_str(&text)
            .and_then(|Unrepeated| serde_json::from_str::<Map<String, Value>>(&text))
            .map_err(|error| ApiError::bad_request(format!("the body must be a JSON object: {error}")))?;
        let login = members.remove("login").unwrap_or_default();
        if ["ipv4", "ipv6", "url"].iter().any(|address| login.get(address).is_some()) {
            return Err(ApiError::bad_request("`login` holds credentials; give that probe another name"));
        }
        serde_path_to_error::deserialize(Value::Object(members)).map_err(|error| {
            ApiError::bad_request(explain(&error.path().to_string(), &error.inner().to_string()))
        })
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let body = axum::body::to_bytes(request.into_body(), MAX_TEXT_BYTES).await;
        Self::parse(&body.map_err(ApiError::bad_request)?).map(Self)
    }
}

/// JSON in which no object repeats a name: of two probes or anycasts with one name, one would be lost.
struct Unrepeated;

impl<'de> Deserialize<'de> for Unrepeated {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

impl<'de> Visitor<'de> for Unrepeated {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        let mut names = BTreeSet::new();
        while let Some((name, Self)) = members.next_entry::<String, Self>()? {
            if let Some(name) = names.replace(name) {
                return Err(de::Error::custom(format!("{name:?} is given twice")));
            }
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }
}
