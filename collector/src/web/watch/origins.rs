//! Who is asking: the busiest networks, countries and clients, and the servers that answer one of them.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::answers::sent_the_most;
use super::whole_of;
use crate::enrich::{AddressDatabases, DatabaseStatus};
use crate::model::Fields;
use crate::storage::Storage;
use crate::time::{HOUR_S, date_time};
use crate::traffic::{Answer, Dimension, Filter, TrafficRow};
use crate::web::{Cell, Moment, Page, Scope, Table};
use crate::{Collector, Result};

pub(super) const PANEL_PATH: &str = "/busiest";
const SHOWN: usize = 10;
const SERVERS_SHOWN: usize = 30;
const LONGEST_QUICK_RANGE_S: i64 = 3 * HOUR_S;
const NO_ASN_DATABASE: &str = "Networks need an address database. Download DB-IP ASN Lite or GeoLite2 ASN as .mmdb, \
                               and start the collector with --asn-db FILE.";
const NO_COUNTRY_DATABASE: &str = "Countries need an address database. Download DB-IP Country Lite or GeoLite2 \
                                   Country as .mmdb, and start the collector with --country-db FILE.";

#[derive(Template)]
#[template(path = "watch/origins.html")]
pub(super) struct Origins {
    /// On the page of a client, a network or a place.
    servers: Option<Table>,
    /// Networks and countries, but for one that the filter has narrowed to a single row.
    rankings: Vec<Table>,
    clients: Table,
    sent: Table,
}

impl askama::filters::HtmlSafe for Origins {}

/// Whether these tables need many buckets or the largest rollups, and so must not hold up their page.
pub(super) fn are_slow(scope: &Scope) -> bool {
    scope.to - scope.from > LONGEST_QUICK_RANGE_S || needs_client_detail(&scope.filter)
}

fn needs_client_detail(Filter { server, anycast, ip_version, .. }: &Filter) -> bool {
    server.len() + anycast.len() + ip_version.len() > 0
}

pub(super) async fn panel(
    State(collector): State<Arc<Collector>>,
    Moment(store): Moment,
    page: Page,
    scope: Scope,
) -> Result<Response> {
    page.render(&Origins::ask(&store, &collector.databases, &page, &scope).await?)
}

impl Origins {
    pub async fn ask(
        store: &Storage,
        databases: &AddressDatabases,
        page: &Page,
        scope: &Scope,
    ) -> Result<Self> {
        let (mut question, filter) = (scope.question(), &scope.filter);
        let cut = if needs_client_detail(filter) { quick_start(store, page, scope).await? } else { None };
        question.from = cut.or(question.from);
        let by_network = filter.client.is_empty() && filter.asn.len() != 1;
        let by_country = filter.client.is_empty() && filter.country.len() != 1;
        let top = |id, key, wanted: bool| match wanted {
            true => question.by(&[key]).top(page.row_limit(id, SHOWN)),
            false => question.clone(),
        };
        let networks = top("networks", Dimension::Asn, by_network);
        let countries = top("countries", Dimension::Country, by_country);
        let ([total, networks, countries], clients, servers, sent) = tokio::try_join!(
            store.traffic.answer_together([&question, &networks, &countries]),
            store.traffic.top_clients(&question, page.row_limit("clients", SHOWN)),
            answering_servers(store, page, scope),
            sent_the_most(store, page, scope),
        )?;
        let (networks, countries) = (by_network.then_some(networks), by_country.then_some(countries));
        let ranking = Ranking { page, scope, cut, queries: total.rows.first().map_or(0, |row| row.queries) };

        let databases = databases.status();
        let advice = |ranges: fn(&DatabaseStatus) -> usize, advice| {
            databases.iter().all(|own| ranges(own) == 0).then_some(advice)
        };
        let networks = networks.map(|answer| {
            let advice = advice(|own| own.asn_ranges, NO_ASN_DATABASE)
                .filter(|_| answer.rows.iter().all(|row| row.asn == Some(-1)));
            ranking.table("networks", "Top networks", &[(Dimension::Asn, "Network")], &answer, advice)
        });
        let countries = countries.map(|answer| {
            let advice = advice(|own| own.country_ranges, NO_COUNTRY_DATABASE)
                .filter(|_| answer.rows.iter().all(|row| row.country == Some(None)));
            ranking.table("countries", "Top countries", &[(Dimension::Country, "Country")], &answer, advice)
        });
        let keys =
            [(Dimension::Client, "Client"), (Dimension::Asn, "Network"), (Dimension::Country, "Country")];
        let of_clients = match (clients.from, clients.to) == (total.from, total.to) {
            true => ranking.queries,
            false => whole_of(store, &question, &clients).await?.queries,
        };
        Ok(Self {
            servers,
            sent,
            rankings: networks.into_iter().chain(countries).collect(),
            clients: Ranking { queries: of_clients, ..ranking }.table(
                "clients",
                "Top clients",
                &keys,
                &clients,
                None,
            ),
        })
    }
}

/// `None` unless the filter picks clients, since the overview has a table of whole servers.
async fn answering_servers(store: &Storage, page: &Page, scope: &Scope) -> Result<Option<Table>> {
    if scope.filter.client.is_empty() && !scope.filter.is_by_network() {
        return Ok(None);
    }
    let (keys, cut) = ([Dimension::Server, Dimension::Location], quick_start(store, page, scope).await?);
    let mut question = scope.question().by(&keys).top(page.row_limit("answering", SERVERS_SHOWN));
    question.from = cut.or(question.from);
    let answer = store.traffic.answer(&question).await?;
    let queries = match answer.next_offset {
        None => answer.rows.iter().fold(0, |sum: u64, row| sum.saturating_add(row.queries)),
        Some(_) => whole_of(store, &question, &answer).await?.queries,
    };
    let keys = [(keys[0], "Server"), (keys[1], "Location")];
    Ok(Some(Ranking { page, scope, cut, queries }.table(
        "answering",
        "Servers that answer",
        &keys,
        &answer,
        None,
    )))
}

/// Only client detail knows the clients of a server or an anycast, and a day of that takes seconds to read.
/// So the tables then rank the end of the range, from this time. Their CSV and Explore rank all of it.
async fn quick_start(store: &Storage, page: &Page, scope: &Scope) -> Result<Option<i64>> {
    if page.is_download() {
        return Ok(None);
    }
    store.traffic.affordable_from(&scope.question(), Fields { client: true, ..Fields::default() }).await
}

struct Ranking<'a> {
    page: &'a Page,
    scope: &'a Scope,
    /// The start of what is ranked, if that is not the whole range.
    cut: Option<i64>,
    queries: u64,
}

impl Ranking<'_> {
    /// With `advice`, that stands in for rows which would all be unknown.
    fn table(
        &self,
        id: &str,
        title: &str,
        keys: &[(Dimension, &str)],
        answer: &Answer<TrafficRow>,
        advice: Option<&str>,
    ) -> Table {
        let columns = Vec::from_iter(
            [keys[0].1, "#Queries", "#Share", "#RTT"].into_iter().chain(keys[1..].iter().map(|key| key.1)),
        );
        let mut table = self.page.table(id, title, &columns).notes(&answer.notes);
        if self.page.is_download() && !answer.approximate {
            table = table.out_of(answer.total_rows);
        }
        if let Some(advice) = advice {
            return table.empty(advice);
        }
        if let Some(from) = self.cut {
            let from = date_time(from).format("%Y-%m-%d %H:%M");
            table = table.notes(&[format!("From {from} UTC only. More and the CSV rank the whole range.")]);
        }
        if answer.approximate {
            table = table.empty("None is among the fleet's busiest. Choose More for the exact list.");
        }
        if answer.approximate || self.cut.is_some() || answer.total_rows > answer.rows.len() {
            table = table.more("More", self.scope.link_with("/explore", &[("group_by", keys[0].0.name())]));
        }
        for row in &answer.rows {
            let figures = [
                Cell::count(row.queries),
                Cell::bar(row.queries as f64 / self.queries as f64),
                Cell::rtt(row.rtt_weighted_ms),
            ];
            let mut keys = keys.iter().map(|(key, _)| self.scope.cell(*key, row));
            table.row(keys.next().into_iter().chain(figures).chain(keys));
        }
        table
    }
}
