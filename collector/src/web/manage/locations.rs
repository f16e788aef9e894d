//! The list of locations, and the page of one.

use std::collections::BTreeSet;
use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::state::{self, Found, Live};
use super::{counted, save};
use crate::fleet::{Address, Edit, Fleet, Kind, Plan};
use crate::pull::LocationStatus;
use crate::web::view::link;
use crate::web::{Admin, Cell, Page, Table, format, redirect_with_notice};
use crate::{Collector, Error, Result};

pub(super) fn href(name: &str) -> String {
    link("/fleet/location", [("name", name)])
}

pub(super) fn required<'a>(page: &'a Page, parameter: &str) -> Result<&'a str> {
    page.parameter(parameter)
        .ok_or_else(|| Error::invalid(parameter, "is missing; start from the Fleet page"))
}

fn address_text(address: &Address) -> String {
    let parts = address.texts().into_iter().chain(address.port.map(|port| format!("port {port}")));
    Vec::from_iter(parts.filter(|part| !part.is_empty())).join(", ")
}

fn anycasts_text(fleet: &Fleet, plan: &Plan) -> String {
    let names = Vec::from_iter(fleet.announced_by(plan).as_map().keys().cloned());
    if names.is_empty() { format::NONE.into() } else { names.join(", ") }
}

#[derive(Template)]
#[template(path = "manage/locations.html")]
struct List<'a> {
    page: &'a Page,
    fleet: &'a Fleet,
    running: bool,
    table: Table,
    retired: Table,
}

pub(super) async fn list(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let (fleet, live) = (collector.store.control.fleet().await?, Live::read(&collector).await?);
    let columns = ["Location", "State", "Kind", "Address", "Anycasts", "Last pull"];
    let mut table = page.table("locations", "Locations", &columns);
    for (name, plan) in &fleet.locations {
        let found = live.location(name, plan).await?;
        let status = found.status;
        let probes = if plan.probes.is_empty() {
            status.map_or(0, |status| status.servers.len())
        } else {
            plan.probes.len()
        };
        let kind = match plan.link.kind {
            Kind::Stack => Cell::text("Stack").detail(counted(probes, "probe")),
            Kind::Standalone => Cell::text("Standalone"),
        };
        table.row([
            Cell::text(name).link(href(name)),
            found.state().cell(),
            kind.class("nowrap"),
            Cell::text(address_text(&plan.address)).class("mono"),
            Cell::text(anycasts_text(&fleet, plan)),
            status.and_then(|status| status.last_success).map_or_else(Cell::none, Cell::ago),
        ]);
    }
    let mut retired = page
        .table("retired", "Retired", &["Location"])
        .about("No longer pulled. Their history stays, and adding one of these names again continues it.");
    for name in &fleet.retired {
        retired.row([Cell::text(name).link(link("/", [("location", name.as_str()), ("range", "all")]))]);
    }
    page.render(&List { page: &page, fleet: &fleet, running: live.running, table, retired })
}

#[derive(Template)]
#[template(path = "manage/location.html")]
struct Detail<'a> {
    page: &'a Page,
    name: &'a str,
    plan: &'a Plan,
    state: state::State,
    status: LocationStatus,
    address: String,
    anycasts: String,
    servers: Table,
}

impl Detail<'_> {
    fn link(&self, path: &str, parameter: &str) -> String {
        link(path, [(parameter, self.name)])
    }

    fn is_stack(&self) -> bool {
        self.plan.link.kind == Kind::Stack
    }

    fn is_plain(&self) -> bool {
        self.plan.link.urls.iter().all(|url| url.scheme() == "http")
    }

    fn last_pull(&self) -> String {
        self.status.last_success.map_or("None yet".into(), format::ago)
    }
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let (fleet, live) = (collector.store.control.fleet().await?, Live::read(&collector).await?);
    let name = required(&page, "name")?;
    let plan = fleet.location(name)?;
    let found = live.location(name, plan).await?;
    page.render(&Detail {
        page: &page,
        name,
        plan,
        state: found.state(),
        address: address_text(&plan.address),
        anycasts: anycasts_text(&fleet, plan),
        servers: servers(&page, name, plan, &found),
        status: found.status.cloned().unwrap_or_default(),
    })
}

fn servers(page: &Page, location: &str, plan: &Plan, found: &Found) -> Table {
    let (is_stack, status) = (plan.link.kind == Kind::Stack, found.status);
    let columns = ["Probe", "State", "Newest window", "Version", "Address", "Fingerprint", "Token"];
    let mut table = if is_stack {
        page.table("probes", "Probes", &columns)
            .empty("No probes yet. Add each of this stack's servers, then push.")
    } else {
        page.table("probes", "Probe", &columns[..4]).empty("It shows here once it has answered.")
    };
    let reported = status.into_iter().flat_map(|status| status.servers.keys());
    for name in BTreeSet::from_iter(plan.probes.keys().chain(reported)) {
        let (probe, server) = (plan.probes.get(name), status.and_then(|status| status.servers.get(name)));
        let title = match probe.filter(|_| page.is_administrator()) {
            Some(_) => Cell::text(name).link(link("/fleet/probe", [("location", location), ("name", name)])),
            None => Cell::text(name),
        };
        let live = [
            title,
            found.state_of(name).cell(),
            server.and_then(|server| server.newest_window_end).map_or_else(Cell::none, Cell::ago),
            server.and_then(|server| server.version.clone()).map_or_else(Cell::none, Cell::text),
        ];
        let wanted = match probe {
            Some(probe) => [
                Cell::text(address_text(&probe.address)).class("mono"),
                probe.fingerprints.first().map_or_else(Cell::none, |pin| {
                    let more =
                        (probe.fingerprints.len() > 1).then(|| format!("+{}", probe.fingerprints.len() - 1));
                    let short =
                        Cell::text(format!("{:.11}…", pin.to_string())).detail(more.unwrap_or_default());
                    short.csv(probe.describe().fingerprint).class("mono nowrap")
                }),
                probe.token.as_ref().map_or_else(Cell::none, |_| Cell::text("Stored")),
            ],
            None => [Cell::text("Only in the middleware's list").class("muted"), Cell::none(), Cell::none()],
        };
        table.row(live.into_iter().chain(wanted.into_iter().filter(|_| is_stack)));
    }
    table
}

pub(super) async fn retire(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
) -> Result<Response> {
    let name = required(&page, "name")?;
    save(&collector, &Edit::RetireLocation(name.into()), &admin).await?;
    Ok(redirect_with_notice("/fleet", &format!("Retired {name}. Its history stays.")))
}
