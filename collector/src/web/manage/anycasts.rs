//! The anycasts, and which locations announce them.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::locations::required;
use super::save;
use crate::control::changes::Subject;
use crate::fleet::{AnycastDescription, Edit, Fleet};
use crate::web::view::link;
use crate::web::{Admin, Cell, Form, Page, Table, redirect_with_notice};
use crate::{Collector, Error, Result};

const LIST: &str = "/fleet/anycasts";

#[derive(Template)]
#[template(path = "manage/anycasts.html")]
struct List<'a> {
    page: &'a Page,
    is_empty: bool,
    table: Table,
}

pub(super) async fn list(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let fleet = collector.store.control.fleet().await?;
    let mut table = page
        .table("anycasts", "Anycasts", &["Anycast", "IPv4", "IPv6", "Announced by"])
        .about("Traffic to any other address is counted as other4 or other6.");
    let address = |text: String| if text.is_empty() { Cell::none() } else { Cell::text(text).class("mono") };
    for (name, anycast) in fleet.describe_anycasts() {
        let (title, locations) = (Cell::text(&name), fleet.announcers(&name));
        let announced = match locations.len() {
            0 => Cell::text("No location").class("muted"),
            count if count == fleet.locations.len() => Cell::text("Every location"),
            _ => Cell::text(locations.join(", ")).class("wrap"),
        };
        let edit = link("/fleet/anycast", [("name", name.as_str())]);
        table.row([
            if page.is_administrator() { title.link(edit) } else { title },
            address(anycast.ipv4),
            address(anycast.ipv6),
            announced.csv(locations.join(", ")),
        ]);
    }
    page.render(&List { page: &page, is_empty: fleet.anycasts.as_map().is_empty(), table })
}

#[derive(Template)]
#[template(path = "manage/anycast_form.html")]
struct AnycastForm<'a> {
    page: &'a Page,
    form: &'a Form,
    fleet: &'a Fleet,
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page, _: Admin) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let fleet = collector.store.control.fleet().await?;
    let name = page.parameter("name").unwrap_or_default();
    let known = match fleet.describe_anycasts().remove(name) {
        None if !name.is_empty() => {
            return Err(Error::NotFound(format!("there is no anycast named {name:?}")));
        }
        known => known.unwrap_or_default(),
    };
    let ticked = fleet.announcers(name).into_iter().map(|location| ("locations", location));
    let form = Form::prefilled([("ipv4", known.ipv4), ("ipv6", known.ipv6)].into_iter().chain(ticked));
    page.render(&AnycastForm { page: &page, form: &form.showing(version), fleet: &fleet })
}

pub(super) async fn submit(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    mut form: Form,
) -> Result<Response> {
    let fleet = collector.store.control.fleet().await?;
    let name = page.parameter("name").map_or_else(|| form.text("name"), String::from);
    let outcome = if page.parameter("name").is_none() && fleet.anycasts.as_map().contains_key(&name) {
        Err(Error::invalid("name", "another anycast has that name; choose a new one"))
    } else {
        let description = AnycastDescription { ipv4: form.text("ipv4"), ipv6: form.text("ipv6") };
        let locations = Some(form.all("locations").map(String::from).collect());
        save(&collector, &Edit::PutAnycast { name: name.clone(), description, locations }, &admin).await
    };
    match outcome {
        Ok(_) => Ok(redirect_with_notice(LIST, &format!("Saved {name}. The probes count it once you push."))),
        Err(error) => {
            form.refuse(error)?;
            form.answer(&page, &AnycastForm { page: &page, form: &form, fleet: &fleet })
        }
    }
}

pub(super) async fn remove(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
) -> Result<Response> {
    let name = required(&page, "name")?;
    save(&collector, &Edit::RemoveAnycast(name.into()), &admin).await?;
    Ok(redirect_with_notice(
        LIST,
        &format!("Removed {name}. Its history stays, and the probes drop it once you push."),
    ))
}
