//! The page for loading exchanges, and for each location's exchanges and the existing peers.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use catchment_protocol::secret::Secret;
use serde::Deserialize;

use super::exchanges_api::{assign, load, replace_peers};
use crate::analysis::exchanges::{self, Download, ExchangeName, PEERINGDB_URL, Presence};
use crate::storage::Storage;
use crate::web::{Admin, Form, Page, Scope, redirect_with_notice};
use crate::{Collector, Error, Result};

pub(super) const PATH: &str = "/analysis/exchanges";

/// What any of the page's forms sends.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Change {
    action: Action,
    location: String,
    exchange: String,
    peers: String,
    url: String,
    api_key: Option<Secret>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    #[default]
    Add,
    Remove,
    Peers,
    Download,
}

#[derive(Template)]
#[template(path = "analysis/exchanges.html")]
struct Exchanges<'a> {
    page: &'a Page,
    scope: &'a Scope,
    presence: Presence,
    choices: Vec<ExchangeName>,
    request_bytes: usize,
    /// What was typed, and why it was refused.
    typed: Change,
    error: Option<String>,
}

impl Exchanges<'_> {
    fn error_of(&self, action: Action) -> Option<&str> {
        self.error.as_deref().filter(|_| self.typed.action == action)
    }

    fn peers(&self) -> String {
        let stored =
            || self.presence.peers.iter().map(|asn| format!("AS{asn}")).collect::<Vec<_>>().join(" ");
        self.error_of(Action::Peers).map_or_else(stored, |_| self.typed.peers.clone())
    }

    fn url(&self) -> &str {
        if self.typed.url.is_empty() { PEERINGDB_URL } else { &self.typed.url }
    }
}

pub(super) async fn page(
    State(collector): State<Arc<Collector>>,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    render(&collector, &page, &scope, Change::default(), None).await
}

async fn render(
    collector: &Collector,
    page: &Page,
    scope: &Scope,
    typed: Change,
    error: Option<String>,
) -> Result<Response> {
    let store = &collector.store;
    let (presence, choices) = tokio::try_join!(exchanges::presence(store), exchanges::search(store, ""))?;
    let request_bytes = collector.settings.limits.request_bytes;
    page.render(&Exchanges { page, scope, presence, choices, request_bytes, typed, error })
}

pub(super) async fn change(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    page: Page,
    scope: Scope,
    Form(change): Form<Change>,
) -> Result<Response> {
    let message = match apply(&collector.store, &admin, &change).await {
        Ok(notice) => return Ok(redirect_with_notice(&scope.link(PATH), &notice)),
        Err(Error::Invalid { message, .. } | Error::NotFound(message) | Error::Conflict(message)) => message,
        Err(error) => return Err(error),
    };
    Ok((StatusCode::BAD_REQUEST, render(&collector, &page, &scope, change, Some(message)).await?)
        .into_response())
}

async fn apply(store: &Storage, admin: &Admin, change: &Change) -> Result<String> {
    let Change { action, location, exchange, peers, url, api_key } = change;
    match action {
        Action::Add | Action::Remove => {
            let mut ids = store.control.location_exchanges().await?.remove(location).unwrap_or_default();
            for id in exchanges::resolve(store, &[exchange]).await? {
                _ = if *action == Action::Add { ids.insert(id) } else { ids.remove(&id) };
            }
            assign(store, admin, location, &Vec::from_iter(ids)).await?;
            Ok(format!("Saved the exchanges of {location}."))
        }
        Action::Peers => {
            replace_peers(store, admin, &exchanges::parse_asns(peers)?).await?;
            Ok("Saved the existing peers.".into())
        }
        Action::Download => {
            let loaded = load(store, admin, Download::new(url, api_key.as_ref())?.run().await?).await?;
            Ok(format!("There are now {loaded}."))
        }
    }
}
