//! What moved: the traffic that changed location between two periods.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::comparing::by_location;
use super::figures::{name_networks, public_asn, share, total};
use super::report::{HasNotes, Report, lines};
use super::routes::{Route, by};
use super::splits::{Move, moves};
use super::watched::{self, Watched};
use super::{Figures, Period, Routes};
use crate::blocking::compute;
use crate::enrich::Country;
use crate::model::Sums;
use crate::sheet::{Cell, Columns, Sheet};
use crate::storage::Storage;
use crate::time::{self, MINUTE_S, floor};
use crate::traffic::selection::{for_comparing, has_asn, has_country, has_location};
use crate::traffic::{Filter, Question, range};
use crate::{Error, Result};

pub(crate) const NO_NETWORKS: &str =
    "This traffic is from no known network or country, so no move can be seen.";

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize, IntoParams, clap::Args)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The start of the earlier period [default: as long before its end as the later period lasts]
    #[arg(long, value_name = "TIME")]
    pub before_from: Option<String>,
    /// The end of the earlier period [default: the start of the later one]
    #[arg(long, value_name = "TIME")]
    pub before_to: Option<String>,
}

/// A cell of the from/to matrix.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = MovedFlow)]
pub struct Flow {
    pub from: String,
    /// The same as `from` for the queries that did not move.
    pub to: String,
    /// Queries of the later period.
    pub queries: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct MovedNetwork {
    /// -1 if unknown.
    pub asn: i64,
    pub as_name: Option<String>,
    pub from: String,
    pub to: String,
    /// The queries of the later period that `from` would have answered.
    pub queries: u64,
    /// Their part of the network's queries, from 0 to 1.
    pub share: f64,
    /// The network at `from` in the earlier period, in the countries that moved.
    pub before: Figures,
    /// The network at `to` in the later period, in those countries.
    pub after: Figures,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct WhatMoved {
    pub before: Period,
    pub after: Period,
    /// All traffic of the earlier period that passes the filter.
    pub total_before: Figures,
    /// The same for the later period, with the traffic that has left the filter's locations.
    pub total_after: Figures,
    /// The queries of the later period that changed location.
    pub moved_queries: u64,
    /// The cells that are not zero, the largest first.
    pub matrix: Vec<Flow>,
    /// The most queries first.
    pub rows: Vec<MovedNetwork>,
    /// The rows that there would be without a limit.
    pub total_rows: usize,
    /// In words, which locations were not watched throughout both periods, and what else limits the report.
    pub notes: Vec<String>,
}

/// The question's range is the later period. A filter on `location` keeps moves from and to it, and one
/// on `server` those of its location.
pub async fn report(store: &Storage, question: &Question, options: &Options) -> Result<WhatMoved> {
    let store = &store.at_one_moment();
    let [before, after] = periods(question, options, range(question, &store.traffic.days().await?))?;
    let ((filter, notes), limit) = (by_location(store, &question.filter).await?, question.limit);
    let [before, after] = [before, after]
        .map(|(from, to)| Question { filter: for_comparing(&filter), ..Question::between(from, to) });
    let read = |question| Routes::analyse(store, question, false, |routes| routes);
    let (before, after) = tokio::try_join!(read(&before), read(&after))?;
    let watched =
        [Watched::read(store, &before.period, None).await?, Watched::read(store, &after.period, None).await?];
    let mut report = compute(async move { Ok(compare(&before, &after, &watched, &filter, limit)) }).await?;
    name_networks(store, &mut report.rows, |row| (row.asn, &mut row.as_name)).await?;
    report.notes.extend(notes);
    Ok(report)
}

/// Without any start, there is nothing before the stored data to compare it with, so it is halved.
fn periods(question: &Question, options: &Options, (from, to): (i64, i64)) -> Result<[(i64, i64); 2]> {
    let parse = |name, text: &Option<String>| {
        text.as_deref().map(time::parse).transpose().map_err(|message| Error::invalid(name, message))
    };
    let (before_from, before_to) =
        (parse("before_from", &options.before_from)?, parse("before_to", &options.before_to)?);
    let middle = |from: i64| floor(from.midpoint(to), MINUTE_S);
    let split = question.from.map_or(before_to.unwrap_or(middle(before_from.unwrap_or(from))), |_| from);
    let before_to = before_to.unwrap_or(split);
    let default_from = if question.from.is_some() { before_to - (to - from) } else { from.min(before_to) };
    let before_from = before_from.unwrap_or(default_from);
    if before_from > before_to {
        return Err(Error::invalid(
            "before_from",
            "is after the end of the earlier period; choose an earlier time",
        ));
    }
    Ok([(before_from, before_to), (split, to.max(split))])
}

#[derive(Default)]
struct Moved {
    queries: u64,
    before: Sums,
    after: Sums,
}

/// An ASN in one country.
type Network = (u32, u16);

fn network_of(route: &Route) -> Network {
    (route.asn, route.country.map_or(0, Country::to_bits))
}

/// The moves of known networks. A location's queries in the period in which it was watched more are scaled
/// down to match the other, and so to nothing if it was not watched then. Scaling up would make noise
/// look significant.
fn watched_moves(before: &Routes, after: &Routes, watched: &[Watched; 2]) -> Vec<Move<Network, u16>> {
    let weights_of = |(&id, name): (&u16, &String)| {
        let parts = watched.each_ref().map(|watched| watched.part(0, name));
        let least = parts[0].min(parts[1]);
        (least > 0.0).then(|| (id, parts.map(|part| least / part)))
    };
    let weights: HashMap<_, _> = after.catalog.locations.iter().filter_map(weights_of).collect();
    let weights = &weights;
    let [earlier, later] = [(before, 0), (after, 1)].map(|(routes, period)| {
        let known = routes.rows.iter().filter(|route| is_known(route));
        known.filter_map(move |route| {
            let mut sums = route.sums;
            let weight = weights.get(&route.location)?[period];
            sums.counts.queries = (sums.counts.queries as f64 * weight).round() as u64;
            Some((network_of(route), route.location, sums))
        })
    });
    let counted = |routes: &Routes, key| {
        let found = routes.rows.binary_search_by_key(&key, |route| (network_of(route), route.location));
        found.map(|at| routes.rows[at].sums).unwrap_or_default()
    };
    let mut moves = moves(earlier, later);
    for found in &mut moves {
        let scaled_queries = found.after.counts.queries;
        found.before = counted(before, (found.network, found.from));
        found.after = counted(after, (found.network, found.to));
        let scale = share(found.after.counts.queries, scaled_queries);
        found.queries = (found.queries as f64 * scale).round() as u64;
    }
    moves
}

/// Some of these queries, with the RTT and the coverage of all.
fn part_of(sums: &Sums, queries: u64) -> Sums {
    let scaled = |sum: u64| (sum as f64 * share(queries, sums.counts.queries)).round() as u64;
    let mut part = Sums::default();
    part.counts.queries = queries;
    (part.covered_queries, part.weighted_us) = (scaled(sums.covered_queries), scaled(sums.weighted_us));
    part
}

fn is_known(route: &Route) -> bool {
    route.asn != 0 || route.country.is_some()
}

fn gap_notes([before, after]: &[Watched; 2]) -> Vec<String> {
    let locations = &before.locations() | &after.locations();
    watched::notes(locations.into_iter().map(|name| (name, before.part(0, name).min(after.part(0, name)))))
}

fn compare(
    before: &Routes,
    after: &Routes,
    watched: &[Watched; 2],
    filter: &Filter,
    limit: usize,
) -> WhatMoved {
    let name = |id| after.location(id);
    let (mut moved, mut left) = (HashMap::<_, Moved>::default(), Sums::default());
    for found in watched_moves(before, after, watched) {
        let (asn, country) = found.network;
        let is_here = [found.from, found.to].into_iter().any(|id| has_location(filter, name(id)));
        if is_here && has_asn(filter, asn) && has_country(filter, Country::from_bits(country)) {
            let sum = moved.entry((asn, found.from, found.to)).or_default();
            sum.queries = sum.queries.saturating_add(found.queries);
            sum.before.merge(&found.before);
            sum.after.merge(&found.after);
            if !has_location(filter, name(found.to)) {
                left.merge(&part_of(&found.after, found.queries));
            }
        }
    }
    let mut moved: Vec<_> = moved.into_iter().collect();
    moved.sort_unstable_by_key(|(key, moved)| (Reverse(moved.queries), *key));

    let passes = |route: &&Route| {
        has_asn(filter, route.asn)
            && has_country(filter, route.country)
            && has_location(filter, name(route.location))
    };
    let answered = by(after.rows.iter().filter(passes), |route| route.location);
    let mut cells: BTreeMap<_, _> =
        answered.iter().map(|&(id, sums)| ((id, id), sums.counts.queries)).collect();
    for &((_, from, to), Moved { queries, .. }) in &moved {
        cells.entry((from, to)).and_modify(|sum| *sum = sum.saturating_add(queries)).or_insert(queries);
        cells.entry((to, to)).and_modify(|stayed| *stayed = stayed.saturating_sub(queries));
    }
    let cells = cells.into_iter().filter(|&(_, queries)| queries > 0);
    let mut matrix: Vec<_> = cells
        .map(|((from, to), queries)| Flow { from: name(from).into(), to: name(to).into(), queries })
        .collect();
    matrix.sort_by_key(|flow| Reverse(flow.queries));

    let rows = moved.iter().take(limit).map(|&((asn, from, to), ref moved)| {
        let network = &after.rows[after.rows.partition_point(|route| route.asn < asn)..];
        let whole = total(network.iter().take_while(|route| route.asn == asn).map(|route| &route.sums));
        MovedNetwork {
            asn: public_asn(asn),
            as_name: None,
            from: name(from).into(),
            to: name(to).into(),
            queries: moved.queries,
            share: share(moved.queries, whole.counts.queries).min(1.0),
            before: moved.before.into(),
            after: moved.after.into(),
        }
    });
    let total_after = total(answered.iter().map(|(_, sums)| sums).chain([&left]));
    // Each move is rounded by itself, so their sum may be a query or two over.
    let moved_queries = moved.iter().fold(0, |sum: u64, (_, moved)| sum.saturating_add(moved.queries));
    let mut notes = gap_notes(watched);
    if !after.rows.is_empty() && !before.rows.iter().chain(&after.rows).any(is_known) {
        notes.push(NO_NETWORKS.into());
    }
    WhatMoved {
        before: before.period.clone(),
        after: after.period.clone(),
        total_before: total(before.rows.iter().filter(passes).map(|route| &route.sums)).into(),
        total_after: total_after.into(),
        moved_queries: moved_queries.min(total_after.counts.queries),
        matrix,
        rows: rows.collect(),
        total_rows: moved.len(),
        notes,
    }
}

impl HasNotes for WhatMoved {
    fn notes(&mut self) -> &mut Vec<String> {
        &mut self.notes
    }
}

impl Report for WhatMoved {
    fn introduction(&self) -> String {
        let Self { before, after, total_before, total_after, moved_queries, .. } = self;
        let matrix = Columns::of(&self.matrix)
            .add("from", |flow| Cell::text(&flow.from))
            .add("to", |flow| Cell::text(if flow.from == flow.to { "(stayed)" } else { &flow.to }))
            .add("queries", |flow| Cell::whole(flow.queries));
        format!(
            "Before: {before}, {} queries.\nAfter:  {after}, {} queries, of which {moved_queries} moved.{}\n\n{}",
            total_before.queries,
            total_after.queries,
            lines(&self.notes),
            matrix.done().to_text()
        )
    }

    fn sheet(&self) -> Sheet {
        Columns::of(&self.rows)
            .add("asn", |row| Cell::whole(row.asn))
            .add("as_name", |row| Cell::optional(row.as_name.as_ref()))
            .add("from", |row| Cell::text(&row.from))
            .add("to", |row| Cell::text(&row.to))
            .add("queries", |row| Cell::whole(row.queries))
            .add("share", |row| Cell::share(row.share))
            .rtt("before_", |row| row.before)
            .rtt("after_", |row| row.after)
            .done()
    }
}
