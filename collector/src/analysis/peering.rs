//! Whom to peer with: the heavy, slow networks that are present at a location's exchanges.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::exchanges::{Exchange, ExchangeName, LocationExchanges};
use super::figures::{check_ms, name_networks, total};
use super::report::{Noted, Report};
use super::routes::{Route, by};
use super::{Figures, Period, Routes};
use crate::Result;
use crate::model::Sums;
use crate::sheet::{Cell, Columns, Sheet};
use crate::storage::Storage;
use crate::traffic::Question;
use crate::traffic::selection::has_location;

pub const CAVEAT: &str = "These figures are upper bounds: routing may not follow a new peering.";

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, IntoParams, clap::Args)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Traffic is slow from this weighted RTT, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = Self::default().slow_ms)]
    pub slow_ms: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self { slow_ms: 30.0 }
    }
}

/// An exchange at which both the location and the network are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = PeeringMeeting)]
pub struct Meeting {
    pub id: u32,
    pub name: String,
    /// Whether the network uses the route server there; null if the data does not say.
    pub is_rs_peer: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[schema(as = PeeringProspect)]
pub struct Prospect {
    /// The location that could peer.
    pub location: String,
    pub asn: u32,
    pub as_name: Option<String>,
    /// The network's slow traffic.
    #[serde(flatten)]
    pub figures: Figures,
    /// Those queries times their weighted RTT: an upper bound on the waiting that peering can save.
    pub query_ms_at_stake: f64,
    /// The country that most of those queries come from.
    pub country: Option<String>,
    /// The location that answers most of them now.
    pub answered_by: String,
    pub exchanges: Vec<Meeting>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct WhomToPeerWith {
    #[serde(flatten)]
    pub period: Period,
    /// The locations that have exchanges, with the most at stake first.
    pub locations: Vec<LocationExchanges>,
    /// By location in that order, then the most at stake first. The limit holds for each location.
    pub rows: Vec<Prospect>,
    /// The ASNs that were left out as existing peers.
    pub existing_peers: usize,
    pub caveat: &'static str,
}

/// A filter on `location` chooses whose exchanges to look at, wherever the traffic is answered now.
pub async fn report(store: &Storage, question: &Question, options: Options) -> Result<WhomToPeerWith> {
    Ok(judge(store, question, options).await?.report)
}

pub(crate) struct Judged {
    pub report: WhomToPeerWith,
    /// For each location without a prospect, why it has none.
    pub reasons: BTreeMap<String, String>,
}

impl Judged {
    pub fn noted(self) -> Noted<WhomToPeerWith> {
        let notes = self.reasons.iter().map(|(location, reason)| format!("{location}: {reason}"));
        Noted { notes: notes.collect(), report: self.report }
    }
}

pub(crate) async fn judge(store: &Storage, question: &Question, options: Options) -> Result<Judged> {
    check_ms("slow_ms", options.slow_ms)?;
    let mut everywhere = question.clone();
    everywhere.filter.location.clear();
    let (routes, exchanges, mut locations, peers) = tokio::try_join!(
        Routes::analyse(store, &everywhere, false, |routes| routes),
        store.control.exchanges(),
        store.control.location_exchanges(),
        store.control.peers(),
    )?;
    locations.retain(|location, _| has_location(&question.filter, location));
    let mut judged = rank(&routes, &exchanges, &locations, &peers, options, question.limit);
    name_networks(store, &mut judged.report.rows, |row| (row.asn.into(), &mut row.as_name)).await?;
    Ok(judged)
}

/// Why none of an exchange's members is slow. Only those with an RTT are known to be fast.
fn reason(routes: &Routes, members: &BTreeSet<&u32>, peers: &BTreeSet<u32>) -> String {
    let seen = Vec::from_iter(routes.networks().filter(|(asn, _)| members.contains(asn)));
    let strangers = seen.iter().filter(|(asn, _)| !peers.contains(asn));
    let (measured, unmeasured): (Vec<&(u32, &[Route])>, Vec<_>) =
        strangers.partition(|(_, routes)| routes.iter().any(|route| route.sums.covered_queries > 0));
    match (seen.len(), measured.len(), unmeasured.len()) {
        (0, ..) => "No network here sent queries in this range, so none could be judged.".into(),
        (_, _, 0) => "Every network here that sent queries is fast, or a peer already.".into(),
        (_, 0, _) => "No network here that is not a peer has an RTT, so none could be judged.".into(),
        (_, fast, unknown) => {
            format!("{fast} network(s) here are fast, and {unknown} have no RTT to judge by.")
        }
    }
}

fn at_stake(sums: &Sums) -> f64 {
    sums.counts.queries as f64 * sums.rtt_weighted_ms().unwrap_or_default()
}

/// Slowness is judged for each country and answering location, so that the well-served bulk of a network
/// neither hides its slow part nor counts as being at stake.
fn rank(
    routes: &Routes,
    exchanges: &[Exchange],
    locations: &BTreeMap<String, BTreeSet<u32>>,
    peers: &BTreeSet<u32>,
    options: Options,
    limit: usize,
) -> Judged {
    let is_slow =
        |route: &&Route| route.sums.rtt_weighted_ms().is_some_and(|rtt_ms| rtt_ms >= options.slow_ms);
    let strangers = routes.networks().filter(|(asn, _)| !peers.contains(asn));
    let slow: HashMap<_, _> = strangers
        .map(|(asn, routes)| (asn, (total(routes.iter().filter(is_slow).map(|route| &route.sums)), routes)))
        .filter(|(_, (sums, _))| sums.counts.queries > 0)
        .collect();

    let (mut lists, mut reasons) = (Vec::new(), BTreeMap::new());
    for (location, ids) in locations {
        let own: Vec<_> = exchanges.iter().filter(|exchange| ids.contains(&exchange.id)).collect();
        let members: BTreeSet<_> = own.iter().flat_map(|exchange| exchange.members.keys()).collect();
        let mut ranked: Vec<_> = members.iter().filter_map(|asn| slow.get_key_value(*asn)).collect();
        if ranked.is_empty() && !own.is_empty() {
            reasons.insert(location.clone(), reason(routes, &members, peers));
        }
        ranked.sort_by(|(_, a), (_, b)| at_stake(&b.0).total_cmp(&at_stake(&a.0)));
        let rows = ranked.into_iter().take(limit).map(|(&asn, &(sums, all))| {
            let meetings = own.iter().filter_map(|exchange| {
                Some(Meeting {
                    id: exchange.id,
                    name: exchange.name.clone(),
                    is_rs_peer: *exchange.members.get(&asn)?,
                })
            });
            let countries = by(all.iter().filter(is_slow), |route| route.country);
            let answering = by(all.iter().filter(is_slow), |route| route.location);
            Prospect {
                location: location.clone(),
                asn,
                as_name: None,
                figures: sums.into(),
                query_ms_at_stake: at_stake(&sums),
                country: countries
                    .first()
                    .and_then(|(country, _)| country.map(|country| country.to_string())),
                answered_by: answering.first().map_or("", |&(id, _)| routes.location(id)).into(),
                exchanges: meetings.collect(),
            }
        });
        let rows: Vec<_> = rows.collect();
        let exchanges: Vec<_> = own.into_iter().map(ExchangeName::from).collect();
        if !exchanges.is_empty() {
            lists.push((LocationExchanges { location: location.clone(), exchanges }, rows));
        }
    }
    let stake = |rows: &[Prospect]| rows.iter().map(|row| row.query_ms_at_stake).sum::<f64>();
    lists.sort_by(|(_, a), (_, b)| stake(b).total_cmp(&stake(a)));
    let (locations, rows): (_, Vec<_>) = lists.into_iter().unzip();
    let report = WhomToPeerWith {
        period: routes.period.clone(),
        locations,
        rows: rows.concat(),
        existing_peers: peers.len(),
        caveat: CAVEAT,
    };
    Judged { report, reasons }
}

impl Report for WhomToPeerWith {
    fn introduction(&self) -> String {
        if self.locations.is_empty() {
            return "No location has an exchange; see `catchment-collector exchanges --help`.".into();
        }
        format!(
            "Whom to peer with, {}, without {} existing peer(s). {CAVEAT}",
            self.period, self.existing_peers
        )
    }

    fn sheet(&self) -> Sheet {
        let each = |row: &Prospect, text: fn(&Meeting) -> &str| {
            Cell::text(row.exchanges.iter().map(text).collect::<Vec<_>>().join("; "))
        };
        Columns::of(&self.rows)
            .add("location", |row| Cell::text(&row.location))
            .add("asn", |row| Cell::whole(row.asn))
            .add("as_name", |row| Cell::optional(row.as_name.as_ref()))
            .add("country", |row| Cell::optional(row.country.as_ref()))
            .add("queries", |row| Cell::whole(row.figures.queries))
            .rtt("", |row| row.figures)
            .add("query_ms_at_stake", |row| Cell::whole(row.query_ms_at_stake.round() as u64))
            .add("answered_by", |row| Cell::text(&row.answered_by))
            .add("exchanges", |row| each(row, |meeting| &meeting.name))
            .add("is_rs_peer", |row| {
                each(row, |meeting| {
                    meeting.is_rs_peer.map_or("unknown", |uses| if uses { "yes" } else { "no" })
                })
            })
            .done()
    }
}
