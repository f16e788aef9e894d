//! Adding, changing and removing one of a stack's probes.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use catchment_protocol::secret::Secret;
use catchment_protocol::tls::Fingerprint;

use super::locations::{self, required};
use super::{remote, save};
use crate::control::changes::Subject;
use crate::fleet::{Edit, Fleet, ProbeDescription, ProbePlan, Remote};
use crate::web::view::link;
use crate::web::{Admin, Form, Page, redirect_with_notice};
use crate::{Collector, Error, Result};

#[derive(Template)]
#[template(path = "manage/probe_form.html")]
struct ProbeForm<'a> {
    page: &'a Page,
    form: &'a Form,
    location: &'a str,
    stored: Option<&'a ProbePlan>,
    /// What the probe showed, for a person to confirm.
    offered: Option<Fingerprint>,
}

impl ProbeForm<'_> {
    fn back(&self) -> String {
        locations::href(self.location)
    }

    fn has_token(&self) -> bool {
        self.stored.is_some_and(|probe| probe.token.is_some())
    }

    fn remove_action(&self) -> String {
        link("/fleet/probe/remove", self.page.pairs())
    }
}

fn stored<'a>(fleet: &'a Fleet, page: &Page) -> Result<Option<&'a ProbePlan>> {
    let location = required(page, "location")?;
    let probes = &fleet.location(location)?.probes;
    let missing = |name| Error::NotFound(format!("{location} has no probe named {name:?}"));
    page.parameter("name").map(|name| probes.get(name).ok_or_else(|| missing(name))).transpose()
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page, _: Admin) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let fleet = collector.store.control.fleet().await?;
    let (location, stored) = (required(&page, "location")?, stored(&fleet, &page)?);
    let known = stored.map(ProbePlan::describe).unwrap_or_default();
    let form = Form::prefilled([
        ("name", page.parameter("name").unwrap_or_default().into()),
        ("url", known.url),
        ("ipv4", known.ipv4),
        ("ipv6", known.ipv6),
        ("fingerprint", known.fingerprint.replace(", ", "\n")),
    ]);
    let form = if stored.is_some() { form.showing(version) } else { form };
    page.render(&ProbeForm { page: &page, form: &form, location, stored, offered: None })
}

pub(super) async fn submit(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    mut form: Form,
) -> Result<Response> {
    if form.is_on("confirmed") {
        form.set("fingerprint", form.text("confirmed"));
    }
    let remote = remote(&collector).await?;
    let (location, stored) = (required(&page, "location")?, stored(remote.fleet(), &page).ok().flatten());
    let description = ProbeDescription {
        url: form.text("url"),
        ipv4: form.text("ipv4"),
        ipv6: form.text("ipv6"),
        fingerprint: form.text("fingerprint"),
        token: if form.is_on("no_token") { Some(Secret::new("")) } else { form.secret("token") },
        ..ProbeDescription::default()
    };
    let mut offered = None;
    if form.is_on("fetch") {
        match fetch_fingerprint(&remote, &description).await {
            Ok(fingerprint) => offered = Some(fingerprint),
            Err(error) => form.refuse(error)?,
        }
    } else {
        let (name, replaces) = (form.text("name"), page.parameter("name").map(String::from));
        let notice = format!("Saved {name}. Its middleware learns of it when you push.");
        let edit = Edit::PutProbe { location: location.into(), replaces, name, description };
        match save(&collector, &edit, &admin).await {
            Ok(_) => return Ok(redirect_with_notice(&locations::href(location), &notice)),
            Err(error) => form.refuse(error)?,
        }
    }
    form.answer(&page, &ProbeForm { page: &page, form: &form, location, stored, offered })
}

async fn fetch_fingerprint(remote: &Remote, probe: &ProbeDescription) -> Result<Fingerprint> {
    remote.learn(&probe.address()?).await.map_err(|error| {
        let cure = "If only the middleware can reach it, paste what `catchment-probe fingerprint` prints.";
        Error::invalid("fingerprint", format!("{error}. {cure}"))
    })
}

pub(super) async fn remove(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
) -> Result<Response> {
    let (location, name) = (required(&page, "location")?, required(&page, "name")?);
    save(&collector, &Edit::RemoveProbe { location: location.into(), name: name.into() }, &admin).await?;
    let notice = if collector.store.control.fleet().await?.location(location)?.probes.is_empty() {
        format!("Removed {name}. With no probe listed here, a push leaves the middleware's list as it is.")
    } else {
        format!("Removed {name}. Its history stays, and its middleware drops it when you push.")
    };
    Ok(redirect_with_notice(&locations::href(location), &notice))
}
