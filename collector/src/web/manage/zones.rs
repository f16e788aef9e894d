//! The zones that the probes count apart.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use catchment_protocol::zone::{ZoneName, Zones};

use super::{counted, save};
use crate::control::changes::Subject;
use crate::fleet::{Edit, parse_zones};
use crate::web::{Admin, Form, Page, redirect_with_notice};
use crate::{Collector, Result};

const PATH: &str = "/fleet/zones";

#[derive(Template)]
#[template(path = "manage/zones.html")]
struct ZonesForm<'a> {
    page: &'a Page,
    form: &'a Form,
    stored: Option<Zones>,
    /// How many names the link to this page added to the form.
    suggested: usize,
}

/// Each parameter `add` puts a name into the form.
pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let stored = collector.store.control.zones().await?;
    let known = stored.as_ref().map_or(&[][..], Zones::as_slice);
    let added = page.parameters.iter().filter(|(key, _)| key == "add" && page.is_administrator());
    let added = added.filter_map(|(_, name)| name.parse().ok());
    let added = Vec::from_iter(added.filter(|name| known.binary_search(name).is_err()));
    let text = Vec::from_iter(added.iter().chain(known).map(ZoneName::as_str)).join("\n");
    let form = Form::prefilled([("zones", text)]).showing(version);
    page.render(&ZonesForm { page: &page, form: &form, suggested: added.len(), stored })
}

pub(super) async fn submit(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    mut form: Form,
) -> Result<Response> {
    let (stored, text) = (collector.store.control.zones().await?, form.text("zones"));
    let names = text.split(|each: char| each.is_whitespace() || ",;".contains(each));
    let saving = async {
        let zones = parse_zones(names.filter(|name| !name.is_empty()))?;
        // An empty form that is saved untouched must not take the probes' own zones away.
        let zones = Some(zones).filter(|zones| !zones.is_empty() || stored.is_some());
        let count = zones.as_ref().map_or(0, |zones| zones.as_slice().len());
        Ok(match save(&collector, &Edit::SetZones(zones), &admin).await?[..] {
            [] => "Nothing was changed.".to_owned(),
            _ => format!("Saved {}. The probes follow once you push.", counted(count, "zone")),
        })
    };
    match saving.await {
        Ok(notice) => Ok(redirect_with_notice(PATH, &notice)),
        Err(error) => {
            form.refuse(error)?;
            form.answer(&page, &ZonesForm { page: &page, form: &form, stored, suggested: 0 })
        }
    }
}

pub(super) async fn leave_to_probes(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
) -> Result<Response> {
    save(&collector, &Edit::SetZones(None), &admin).await?;
    Ok(redirect_with_notice(PATH, "Each probe keeps the zones that it has, and a push leaves them alone."))
}
