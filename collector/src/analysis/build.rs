//! Where to build: exchanges ranked by the traffic of the networks that are present there.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::exchanges::{Exchange, ExchangeName};
use super::figures::{share, total};
use super::report::Report;
use super::routes::{Route, by};
use super::{Figures, Period, Routes};
use crate::Result;
use crate::model::Sums;
use crate::sheet::{Cell, Columns, Sheet, format};
use crate::storage::Storage;
use crate::traffic::selection::has_country;
use crate::traffic::{Dimension, Filter, Question};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[schema(as = BuildRank)]
pub enum Rank {
    /// By the queries of the ASNs present
    #[default]
    Queries,
    /// By the number of ASNs present that send queries
    Asns,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, IntoParams, clap::Args)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// What to rank the exchanges by
    #[arg(long, value_enum, default_value_t)]
    #[param(inline)]
    pub rank: Rank,
    /// Count only this many of the busiest ASNs
    #[arg(long, value_name = "N")]
    pub top_asns: Option<usize>,
    /// List only exchanges inside the chosen regions, subregions or countries
    #[arg(long)]
    pub inside: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct SlowestAnycast {
    /// Such as `a4`.
    pub anycast: String,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[schema(as = BuildCandidate)]
pub struct Candidate {
    pub exchange: ExchangeName,
    /// The ASNs present there that send queries, each counted once.
    pub asns: usize,
    /// The traffic of those ASNs.
    #[serde(flatten)]
    pub figures: Figures,
    /// Their part of all queries that pass the filter, from 0 to 1.
    pub share: f64,
    /// The queries of those of them that are at no exchange where a location is.
    pub new_queries: u64,
    /// The locations that are at this exchange already.
    pub locations: Vec<String>,
    /// The anycast that is slowest for those ASNs.
    pub slowest_anycast: Option<SlowestAnycast>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct WhereToBuild {
    #[serde(flatten)]
    pub period: Period,
    /// All traffic that passes the filter.
    pub total: Figures,
    /// The anycast that is slowest for that traffic.
    pub slowest_anycast: Option<SlowestAnycast>,
    /// The exchanges that are loaded.
    pub exchanges: usize,
    pub rows: Vec<Candidate>,
    /// The rows that there would be without a limit.
    pub total_rows: usize,
}

/// `by_anycast` names each exchange's slowest anycast too, at the price of a larger rollup.
pub async fn report(
    store: &Storage,
    question: &Question,
    options: Options,
    by_anycast: bool,
) -> Result<WhereToBuild> {
    let of_anycasts = Question { percentiles: false, ..question.by(&[Dimension::Anycast]).top(usize::MAX) };
    let (routes, exchanges, locations, anycasts) = tokio::try_join!(
        Routes::analyse(store, question, by_anycast, |routes| routes),
        store.control.exchanges(),
        store.control.location_exchanges(),
        store.traffic.answer(&of_anycasts),
    )?;
    let anycasts = anycasts.rows.iter().map(|row| (row.anycast.as_deref().unwrap_or_default(), row.sums));
    let ranked = rank(&routes, &exchanges, &locations, &question.filter, options, question.limit);
    Ok(WhereToBuild { slowest_anycast: slowest(anycasts), ..ranked })
}

/// One network's traffic.
struct Network<'a> {
    sums: Sums,
    routes: &'a [Route],
}

/// Ranks `exchanges` by the routes, which have passed `filter`. `locations` has each location's exchanges.
fn rank(
    routes: &Routes,
    exchanges: &[Exchange],
    locations: &BTreeMap<String, BTreeSet<u32>>,
    filter: &Filter,
    options: Options,
    limit: usize,
) -> WhereToBuild {
    let networks = busiest(routes, options.top_asns);
    let locations_at = |exchange: &Exchange| -> Vec<String> {
        locations.iter().filter(|(_, ids)| ids.contains(&exchange.id)).map(|(name, _)| name.clone()).collect()
    };
    let joined = exchanges.iter().filter(|exchange| !locations_at(exchange).is_empty());
    let reached: HashSet<_> = joined.flat_map(|exchange| exchange.members.keys()).collect();
    let present = |exchange: &Exchange| -> Vec<_> {
        exchange.members.keys().filter_map(|asn| networks.get_key_value(asn)).collect()
    };

    let wanted = exchanges.iter().filter(|exchange| !options.inside || has_country(filter, exchange.country));
    let scored = wanted.map(|exchange| {
        let present = present(exchange);
        (exchange, present.len(), total(present.iter().map(|(_, network)| &network.sums)))
    });
    let mut ranked: Vec<_> = scored.filter(|&(_, asns, _)| asns > 0).collect();
    ranked.sort_by_key(|&(exchange, asns, sums)| match options.rank {
        Rank::Queries => (Reverse((sums.counts.queries, asns as u64)), exchange.id),
        Rank::Asns => (Reverse((asns as u64, sums.counts.queries)), exchange.id),
    });

    let all = total(routes.rows.iter().map(|route| &route.sums));
    let rows = ranked.iter().take(limit).map(|&(exchange, asns, sums)| {
        let present = present(exchange);
        let new = present.iter().filter(|(asn, _)| !reached.contains(asn));
        let anycasts = by(present.iter().flat_map(|(_, network)| network.routes), |route| route.anycast);
        let labelled = anycasts
            .into_iter()
            .filter_map(|(id, sums)| Some((routes.catalog.anycasts.get(&id)?.as_str(), sums)));
        Candidate {
            exchange: exchange.into(),
            asns,
            figures: sums.into(),
            share: share(sums.counts.queries, all.counts.queries),
            new_queries: total(new.map(|(_, network)| &network.sums)).counts.queries,
            locations: locations_at(exchange),
            slowest_anycast: slowest(labelled),
        }
    });
    WhereToBuild {
        period: routes.period.clone(),
        total: all.into(),
        slowest_anycast: None,
        exchanges: exchanges.len(),
        rows: rows.collect(),
        total_rows: ranked.len(),
    }
}

fn busiest(routes: &Routes, count: Option<usize>) -> HashMap<u32, Network<'_>> {
    let network = |(asn, routes)| {
        (asn, Network { sums: total(<[Route]>::iter(routes).map(|route| &route.sums)), routes })
    };
    let mut networks: Vec<_> = routes.networks().map(network).collect();
    networks.retain(|(_, network)| network.sums.counts.queries > 0);
    if let Some(count) = count {
        networks.sort_by_key(|(_, network)| Reverse(network.sums.counts.queries));
        networks.truncate(count);
    }
    networks.into_iter().collect()
}

/// Traffic to a server's other addresses belongs to no anycast.
fn slowest<'a>(anycasts: impl Iterator<Item = (&'a str, Sums)>) -> Option<SlowestAnycast> {
    let named = anycasts.filter(|(label, _)| !matches!(*label, "other4" | "other6"));
    let measured = named.filter_map(|(label, sums)| Some((sums.rtt_weighted_ms()?, label, sums)));
    let (_, label, sums) = measured.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(a.1)))?;
    Some(SlowestAnycast { anycast: label.into(), figures: sums.into() })
}

impl Report for WhereToBuild {
    fn introduction(&self) -> String {
        if self.exchanges == 0 {
            return "No exchanges are loaded; see `catchment-collector exchanges --help`.".into();
        }
        let slowest = self.slowest_anycast.as_ref().map(|SlowestAnycast { anycast, figures }| {
            let (rtt, coverage) = (format::rtt(figures.rtt_weighted_ms), figures.rtt_coverage * 100.0);
            format!("The slowest anycast is {anycast}: {rtt} at {coverage:.0}% coverage.")
        });
        let Self { period, total, .. } = self;
        format!("Where to build for {} queries, {period}. {}", total.queries, slowest.unwrap_or_default())
    }

    fn sheet(&self) -> Sheet {
        Columns::of(&self.rows)
            .add("id", |row| Cell::whole(row.exchange.id))
            .add("exchange", |row| Cell::text(&row.exchange.name))
            .add("city", |row| Cell::optional(row.exchange.city.as_ref()))
            .add("country", |row| Cell::optional(row.exchange.country.as_ref()))
            .add("asns", |row| Cell::whole(row.asns))
            .add("queries", |row| Cell::whole(row.figures.queries))
            .add("share", |row| Cell::share(row.share))
            .add("new_queries", |row| Cell::whole(row.new_queries))
            .rtt("", |row| row.figures)
            .add("slowest_anycast", |row| {
                Cell::optional(row.slowest_anycast.as_ref().map(|slowest| &slowest.anycast))
            })
            .add("locations", |row| Cell::text(row.locations.join("; ")))
            .done()
    }
}
