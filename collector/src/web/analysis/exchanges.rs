//! The page for loading exchanges, and for each location's exchanges and the existing peers.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::exchanges_api::{MAX_UPLOAD_BYTES, read};
use crate::analysis::exchanges::{self, Download, ExchangeName, PEERINGDB_URL, Presence};
use crate::control::changes::Subject;
use crate::storage::Storage;
use crate::web::{Admin, Form, Page, Scope, redirect_with_notice};
use crate::{Collector, Error, Result};

pub(super) const PATH: &str = "/analysis/exchanges";

#[derive(Template)]
#[template(path = "analysis/exchanges.html")]
struct Exchanges<'a> {
    page: &'a Page,
    scope: &'a Scope,
    presence: Presence,
    choices: Vec<ExchangeName>,
    /// The one of the page's forms that was refused, which its `action` names.
    refused: &'a Form,
    peers: Form,
    others: Form,
}

impl Exchanges<'_> {
    fn form(&self, action: &str) -> &Form {
        match action {
            _ if self.refused.has("action", action) => self.refused,
            "peers" => &self.peers,
            _ => &self.others,
        }
    }

    fn places(&self) -> impl Iterator<Item = (&String, &String)> {
        self.presence.locations.iter().map(|entry| (&entry.location, &entry.location))
    }

    fn limit_bytes(&self) -> String {
        MAX_UPLOAD_BYTES.to_string()
    }
}

pub(super) async fn page(
    State(collector): State<Arc<Collector>>,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    render(&collector.store, &page, &scope, &Form::default()).await
}

async fn render(store: &Storage, page: &Page, scope: &Scope, refused: &Form) -> Result<Response> {
    let version = store.control.version(Subject::Exchanges).await?;
    let (presence, choices) = tokio::try_join!(exchanges::presence(store), exchanges::search(store, ""))?;
    let peers = Vec::from_iter(presence.peers.iter().map(|asn| format!("AS{asn}"))).join(" ");
    let peers = Form::prefilled([("peers", peers)]).showing(version);
    let others = Form::prefilled([("url", PEERINGDB_URL)]);
    refused.answer(page, &Exchanges { page, scope, presence, choices, refused, peers, others })
}

pub(super) async fn change(admin: Admin, page: Page, scope: Scope, mut form: Form) -> Result<Response> {
    if !form.is_on("action") {
        form.set("action", "add");
    }
    match apply(&admin.store, &mut form).await {
        Ok(notice) => return Ok(redirect_with_notice(&scope.link(PATH), &notice)),
        Err(Error::Invalid { field, message }) if field == "exchanges" => {
            form.refuse(Error::invalid("exchange", message))?
        }
        Err(error) => form.refuse(error)?,
    }
    render(&admin.store, &page, &scope, &form).await
}

async fn apply(store: &Storage, form: &mut Form) -> Result<String> {
    let import = match form.text("action").as_str() {
        action @ ("add" | "remove") => {
            let location = form.text("location");
            let mut ids = store.control.location_exchanges().await?.remove(&location).unwrap_or_default();
            for id in exchanges::resolve(store, &[form.text("exchange")]).await? {
                _ = if action == "add" { ids.insert(id) } else { ids.remove(&id) };
            }
            exchanges::assign(store, &location, &Vec::from_iter(ids)).await?;
            return Ok(format!("Saved the exchanges of {location}."));
        }
        "peers" => {
            exchanges::set_peers(store, &exchanges::parse_asns(form.verbatim("peers"))?).await?;
            return Ok("Saved the existing peers.".into());
        }
        "download" => Download::new(&form.text("url"), form.secret("api_key").as_ref())?.run().await?,
        "upload" => read(std::mem::take(&mut form.uploads)).await?,
        _ => return Err(Error::invalid("action", "is none of this page's")),
    };
    Ok(format!("There are now {}.", exchanges::load(store, import).await?))
}
