//! Bad routing: networks that are answered far away although the fleet can do better.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::comparing::by_location;
use super::figures::{check_ms, name_networks, share, total};
use super::report::{Noted, Report};
use super::routes::{Route, by};
use super::{Figures, Period, Routes};
use crate::Result;
use crate::enrich::Country;
use crate::model::Sums;
use crate::sheet::{Cell, Columns, Sheet, format};
use crate::storage::Storage;
use crate::traffic::selection::{for_comparing, has_asn, has_country, has_location};
use crate::traffic::{Filter, Question};

/// Another location is much faster if it takes at most this part of the time.
const MUCH_FASTER: f64 = 0.5;
/// A network is in a region if that sends this part of its queries.
const REGION_SHARE: f64 = 0.05;
/// A location has all of a network's traffic if it has this part.
const ALL_SHARE: f64 = 0.95;
pub(crate) const NO_RTTS: &str = "No network has enough queries with an RTT, so none could be judged by it.";

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, IntoParams, clap::Args)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// A location is far from this weighted RTT, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = Self::default().far_ms)]
    pub far_ms: f64,
    /// The fewest queries that make a finding or its evidence
    #[arg(long, value_name = "N", default_value_t = Self::default().min_queries)]
    pub min_queries: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { far_ms: 50.0, min_queries: 20 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = RoutingFault)]
pub enum Fault {
    /// Another location serves this network, or its country, much faster.
    ServedFar,
    /// A worldwide network sends all its traffic to one location.
    OneLocation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = RoutingWitness)]
pub enum Witness {
    /// The same network in the same country, at a faster location.
    SameNetwork,
    /// All networks of the same country, at a faster location.
    SameCountry,
    /// The network's traffic from one region, at the location of the finding.
    Region,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[schema(as = RoutingEvidence)]
pub struct Evidence {
    pub kind: Witness,
    pub location: String,
    /// With the kind `region`.
    pub region: Option<&'static str>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[schema(as = RoutingFinding)]
pub struct Finding {
    pub kind: Fault,
    pub asn: u32,
    pub as_name: Option<String>,
    /// Where the clients are; null for a worldwide network, or if unknown.
    pub country: Option<String>,
    /// The location that answers them.
    pub location: String,
    #[serde(flatten)]
    pub figures: Figures,
    /// The handshakes measured in this traffic.
    pub rtt_samples: u64,
    /// This traffic's part of all of the network's queries, from 0 to 1.
    pub share: f64,
    /// Queries times the RTT beyond that of the faster location: an upper bound on what a cure saves.
    pub excess_query_ms: f64,
    pub evidence: Vec<Evidence>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct BadRouting {
    #[serde(flatten)]
    pub period: Period,
    /// The known ASNs that sent queries.
    pub networks: usize,
    /// The most excess first. The limit holds for each kind.
    pub rows: Vec<Finding>,
    /// The rows that there would be without a limit.
    pub total_rows: usize,
}

/// Filters on locations, servers, networks and places narrow the findings, and not the evidence.
pub async fn report(store: &Storage, question: &Question, options: Options) -> Result<BadRouting> {
    Ok(noted(store, question, options).await?.report)
}

pub(crate) async fn noted(
    store: &Storage,
    question: &Question,
    options: Options,
) -> Result<Noted<BadRouting>> {
    check_ms("far_ms", options.far_ms)?;
    let ((filter, mut notes), limit) = (by_location(store, &question.filter).await?, question.limit);
    let all = Question { filter: for_comparing(&filter), ..question.clone() };
    let find = move |routes| {
        let judge = Judge::new(&routes, &filter, options);
        (judge.findings(limit), judge.has_rtts())
    };
    let (mut report, has_rtts) = Routes::analyse(store, &all, false, find).await?;
    name_networks(store, &mut report.rows, |row| (row.asn.into(), &mut row.as_name)).await?;
    notes.extend((!has_rtts).then(|| NO_RTTS.into()));
    Ok(Noted { report, notes })
}

/// Traffic at one location.
type Served = (u16, Sums);

struct Judge<'a> {
    routes: &'a Routes,
    filter: &'a Filter,
    options: Options,
    countries: HashMap<Country, Vec<Served>>,
    has_choice: bool,
}

impl<'a> Judge<'a> {
    fn new(routes: &'a Routes, filter: &'a Filter, options: Options) -> Self {
        let mut countries = HashMap::<_, Vec<_>>::default();
        for ((country, location), sums) in
            by(&routes.rows, |route| (route.country.map(Country::to_bits), route.location))
        {
            if let Some(country) = country.and_then(Country::from_bits) {
                countries.entry(country).or_default().push((location, sums));
            }
        }
        let has_choice = routes.rows.windows(2).any(|pair| pair[0].location != pair[1].location);
        Self { routes, filter, options, countries, has_choice }
    }

    fn findings(&self, limit: usize) -> BadRouting {
        let (mut far, mut one_location) = (Vec::new(), Vec::new());
        for (_, network) in self.routes.networks().filter(|&(asn, _)| has_asn(self.filter, asn)) {
            let queries = total(network.iter().map(|route| &route.sums)).counts.queries;
            let worldwide = self.one_location(network, queries);
            // Its countries would say the same again, and crowd out every other network.
            if worldwide.is_none() || !self.filter.asn.is_empty() || !self.filter.country.is_empty() {
                for country in network.chunk_by(|a, b| a.country == b.country) {
                    far.extend(country.iter().filter_map(|route| self.served_far(route, country, queries)));
                }
            }
            one_location.extend(worldwide);
        }
        let total_rows = far.len() + one_location.len();
        let worst_first = |a: &Finding, b: &Finding| {
            b.excess_query_ms.total_cmp(&a.excess_query_ms).then(b.figures.queries.cmp(&a.figures.queries))
        };
        let mut rows = Vec::new();
        for mut findings in [one_location, far] {
            findings.sort_by(worst_first);
            rows.extend(findings.into_iter().take(limit));
        }
        rows.sort_by(worst_first);
        BadRouting {
            period: self.routes.period.clone(),
            networks: self.routes.networks().count(),
            rows,
            total_rows,
        }
    }

    fn is_wanted(&self, route: &Route) -> bool {
        has_asn(self.filter, route.asn)
            && has_location(self.filter, self.routes.location(route.location))
            && has_country(self.filter, route.country)
    }

    /// Whether any of the traffic that was asked about could have been found to be far.
    fn has_rtts(&self) -> bool {
        let mut routes = self.routes.networks().flat_map(|(_, routes)| routes);
        routes.any(|route| self.rtt_ms(&route.sums).is_some() && self.is_wanted(route))
    }

    /// The weighted RTT, if enough queries stand behind it.
    fn rtt_ms(&self, sums: &Sums) -> Option<f64> {
        sums.rtt_weighted_ms().filter(|_| sums.covered_queries >= self.options.min_queries)
    }

    /// The fastest of the other locations, with its RTT, if it is much faster than the route's.
    fn much_faster(&self, route: &Route, served: impl Iterator<Item = Served>) -> Option<(f64, Served)> {
        let most_ms = route.sums.rtt_weighted_ms()? * MUCH_FASTER;
        let others = served.filter(|&(location, _)| location != route.location);
        let measured = others.filter_map(|served| Some((self.rtt_ms(&served.1)?, served)));
        measured.filter(|&(rtt_ms, _)| rtt_ms <= most_ms).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn faster_in_country(&self, route: &Route) -> Option<(f64, Served)> {
        self.much_faster(route, self.countries.get(&route.country?)?.iter().copied())
    }

    /// A network is compared only within one country: its clients on another continent prove nothing.
    fn served_far(&self, route: &Route, same_country: &[Route], network_queries: u64) -> Option<Finding> {
        let rtt_ms = self.rtt_ms(&route.sums).filter(|&rtt_ms| rtt_ms >= self.options.far_ms)?;
        if !self.is_wanted(route) {
            return None;
        }
        let own = self.much_faster(route, same_country.iter().map(|other| (other.location, other.sums)));
        let neighbours = self.faster_in_country(route);
        let (faster_ms, _) = own.or(neighbours)?;
        // Where the network is all that the country sends there, the second witness would repeat the first.
        let witnesses =
            [(Witness::SameNetwork, own), (Witness::SameCountry, neighbours.filter(|_| neighbours != own))];
        let evidence =
            witnesses.into_iter().filter_map(|(kind, faster)| Some(self.evidence(kind, None, faster?.1)));
        Some(Finding {
            country: route.country.map(|country| country.to_string()),
            excess_query_ms: route.sums.counts.queries as f64 * (rtt_ms - faster_ms),
            evidence: evidence.collect(),
            ..self.finding(Fault::ServedFar, route.asn, (route.location, route.sums), network_queries)
        })
    }

    /// Two regions make a network worldwide only if one of them is far, since some are next door.
    fn one_location(&self, network: &[Route], queries: u64) -> Option<Finding> {
        let region = |route: &Route| route.country.and_then(Country::region);
        let is_spread = network.windows(2).any(|pair| region(&pair[0]) != region(&pair[1]));
        if !self.has_choice || !is_spread || queries < self.options.min_queries {
            return None;
        }
        let (location, sums) = *by(network, |route| route.location).first()?;
        let there = || network.iter().filter(|route| route.location == location);
        let mut regions = by(there(), region);
        regions
            .retain(|(region, sums)| region.is_some() && share(sums.counts.queries, queries) >= REGION_SHARE);
        let is_far = |sums: &Sums| sums.rtt_weighted_ms().is_some_and(|rtt_ms| rtt_ms >= self.options.far_ms);
        let is_worldwide =
            regions.len() > 2 || (regions.len() == 2 && regions.iter().any(|(_, sums)| is_far(sums)));
        let is_wanted = there().any(|route| self.is_wanted(route));
        if share(sums.counts.queries, queries) < ALL_SHARE || !is_worldwide || !is_wanted {
            return None;
        }
        let excess = there().filter_map(|route| {
            Some(
                route.sums.counts.queries as f64
                    * (route.sums.rtt_weighted_ms()? - self.faster_in_country(route)?.0),
            )
        });
        let evidence = regions
            .into_iter()
            .map(|(region, sums)| self.evidence(Witness::Region, region, (location, sums)));
        Some(Finding {
            excess_query_ms: excess.fold(0.0, |sum, excess| sum + excess),
            evidence: evidence.collect(),
            ..self.finding(Fault::OneLocation, network.first()?.asn, (location, sums), queries)
        })
    }

    fn evidence(&self, kind: Witness, region: Option<&'static str>, (location, sums): Served) -> Evidence {
        Evidence { kind, location: self.routes.location(location).into(), region, figures: sums.into() }
    }

    fn finding(&self, kind: Fault, asn: u32, (location, sums): Served, network_queries: u64) -> Finding {
        Finding {
            kind,
            asn,
            as_name: None,
            country: None,
            location: self.routes.location(location).into(),
            figures: sums.into(),
            rtt_samples: sums.counts.rtt.samples,
            share: share(sums.counts.queries, network_queries),
            excess_query_ms: 0.0,
            evidence: Vec::new(),
        }
    }
}

impl std::fmt::Display for Evidence {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Figures { queries, rtt_weighted_ms, rtt_coverage } = self.figures;
        match self.kind {
            Witness::SameNetwork => write!(out, "the same network at {}", self.location),
            Witness::SameCountry => write!(out, "its country at {}", self.location),
            Witness::Region => write!(out, "from {}", self.region.unwrap_or_default()),
        }?;
        write!(out, ": {queries} queries")?;
        let rtt = format::rtt(rtt_weighted_ms);
        rtt_weighted_ms.map_or(Ok(()), |_| write!(out, ", {rtt} at {:.0}% coverage", rtt_coverage * 100.0))
    }
}

impl Report for BadRouting {
    fn introduction(&self) -> String {
        format!(
            "Bad routing, {}: {} finding(s) among {} network(s).",
            self.period, self.total_rows, self.networks
        )
    }

    fn sheet(&self) -> Sheet {
        let kind = |row: &Finding| if row.kind == Fault::ServedFar { "served_far" } else { "one_location" };
        let evidence =
            |row: &Finding| row.evidence.iter().map(Evidence::to_string).collect::<Vec<_>>().join("; ");
        Columns::of(&self.rows)
            .add("kind", |row| Cell::text(kind(row)))
            .add("asn", |row| Cell::whole(row.asn))
            .add("as_name", |row| Cell::optional(row.as_name.as_ref()))
            .add("country", |row| Cell::optional(row.country.as_ref()))
            .add("location", |row| Cell::text(&row.location))
            .add("queries", |row| Cell::whole(row.figures.queries))
            .rtt("", |row| row.figures)
            .add("excess_query_ms", |row| Cell::whole(row.excess_query_ms.round() as u64))
            .add("evidence", |row| Cell::text(evidence(row)))
            .done()
    }
}
