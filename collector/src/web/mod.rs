//! The web UI and the JSON API.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::routing::get;
use catchment_protocol::listen::Listener;
use catchment_protocol::secret::Secret;

use crate::Collector;
use crate::query::{self, Question};

/// `[web]`.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WebSettings {}

impl WebSettings {
    pub fn validate(&self) -> crate::Result<()> {
        Ok(())
    }
}

/// How one run of the collector presents itself.
#[derive(Debug, Clone, Default)]
pub struct Site {
    /// Tokens that count as an administrator's, as bearer tokens and in a link that signs in.
    pub administrator_tokens: Vec<Secret>,
    /// Every page says that the traffic is simulated.
    pub simulated: bool,
    /// Pages open on all stored data, and not on the last hour.
    pub open_on_all_data: bool,
}

impl Site {
    /// For `catchment-collector serve`.
    pub async fn for_service(_collector: &Collector, _listener: &Listener) -> crate::Result<Self> {
        let token = std::env::var("CATCHMENT_TOKEN").ok().filter(|token| !token.is_empty());
        Ok(Self { administrator_tokens: Vec::from_iter(token.map(Secret::new)), ..Self::default() })
    }
}

/// The link that signs in with one of [`Site::administrator_tokens`].
pub fn sign_in_link(base: &url::Url, token: &Secret) -> String {
    format!("{base}sign-in?token={}", token.expose())
}

pub(crate) fn router(collector: Arc<Collector>, site: Site) -> Router {
    let traffic = |State(collector): State<Arc<Collector>>,
                   headers: axum::http::HeaderMap,
                   Query(pairs): Query<Vec<(String, String)>>| async move {
        let offered =
            headers.get("authorization").and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        if !site
            .administrator_tokens
            .iter()
            .any(|token| offered.is_some_and(|offered| token.matches(offered)))
        {
            return axum::http::StatusCode::UNAUTHORIZED.into_response();
        }
        let answer = async {
            let question =
                Question::from_parameters(pairs.iter().map(|(name, value)| (name.as_str(), value.as_str())))?;
            query::traffic(&collector.store, &question).await
        };
        match answer.await {
            Ok(answer) => axum::Json(answer).into_response(),
            Err(error) => (axum::http::StatusCode::BAD_REQUEST, error.to_string()).into_response(),
        }
    };
    Router::new().route("/api/v1/traffic", get(traffic)).with_state(collector)
}
