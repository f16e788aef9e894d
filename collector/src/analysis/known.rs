//! Whether the names in a filter exist. A misspelt one matches nothing, which would pass for good news.

use std::collections::BTreeSet;

use catchment_protocol::anycast::{OTHER, label, split_label};

use crate::enrich::Country;
use crate::sheet::format;
use crate::storage::Storage;
use crate::traffic::selection::{has_location, places};
use crate::traffic::{Dimension, Filter};
use crate::{Error, Result};

/// A message lists no more valid names than this.
const MAX_NAMED: usize = 200;

/// Refuses a location, server, anycast, region or subregion that does not exist, and names those that do.
pub(crate) async fn check(store: &Storage, filter: &Filter) -> Result<()> {
    refuse(Fleet::read(store, filter).await?.unknown(filter).into_iter().chain(unknown_regions(filter)))
}

/// The same for regions and subregions alone.
pub(crate) fn check_regions(filter: &Filter) -> Result<()> {
    refuse(unknown_regions(filter))
}

/// The same as sentences, for an answer that is given all the same. They also tell of a name that several
/// servers have.
pub(crate) async fn notes(store: &Storage, filter: &Filter) -> Result<Vec<String>> {
    let fleet = Fleet::read(store, filter).await?;
    let unknown = fleet.unknown(filter).into_iter().chain(unknown_regions(filter));
    let unknown = unknown.map(|(_, message)| format!("No traffic can match: {message}."));
    Ok(unknown.chain(filter.server.iter().filter_map(|name| fleet.namesakes(name, filter))).collect())
}

/// The same for a list that is filtered by location alone.
pub(crate) async fn location_notes(store: &Storage, location: Option<&str>) -> Result<Vec<String>> {
    notes(store, &Filter { location: Vec::from_iter(location.map(String::from)), ..Filter::default() }).await
}

/// A key of the filter, and what is wrong with its values.
type Unknown = (Dimension, String);

fn refuse(unknown: impl IntoIterator<Item = Unknown>) -> Result<()> {
    unknown.into_iter().next().map_or(Ok(()), |(key, message)| Err(Error::invalid(key.name(), message)))
}

/// `within` says where they were looked for, if not everywhere.
fn unknown<'a>(
    key: Dimension,
    missing: impl Iterator<Item = &'a str>,
    within: &str,
    known: impl IntoIterator<Item = impl Into<String>>,
) -> Option<Unknown> {
    let missing = Vec::from_iter(missing.map(|name| format!("{name:?}")));
    (!missing.is_empty()).then(|| {
        let valid = match format::some_of(known, MAX_NAMED) {
            names if names.is_empty() => "there are none yet".into(),
            names => format!("there are: {names}"),
        };
        (key, format!("there is no {} {}{within}; {valid}", key.name(), missing.join(" or ")))
    })
}

fn unknown_regions(filter: &Filter) -> impl Iterator<Item = Unknown> {
    let kinds = [
        (Dimension::Region, &filter.region, Country::region as fn(_) -> _),
        (Dimension::Subregion, &filter.subregion, Country::subregion),
    ];
    kinds.into_iter().filter(|(_, wanted, _)| !wanted.is_empty()).filter_map(|(key, wanted, place)| {
        let known = places(place);
        let is_known =
            |name: &str| known.iter().chain(&["unknown"]).any(|own| own.eq_ignore_ascii_case(name));
        unknown(key, wanted.iter().map(String::as_str).filter(|name| !is_known(name)), "", known.clone())
    })
}

/// A name is known from stored traffic, or from the fleet before it has had any.
#[derive(Default)]
struct Fleet {
    locations: BTreeSet<String>,
    /// Each with its location first.
    servers: BTreeSet<(String, String)>,
    anycasts: BTreeSet<String>,
}

impl Fleet {
    /// It is left empty for a filter that needs none of it.
    async fn read(store: &Storage, filter: &Filter) -> Result<Self> {
        if filter.location.len() + filter.server.len() + filter.anycast.len() == 0 {
            return Ok(Self::default());
        }
        let (catalog, fleet) = (store.traffic.catalog().await?, store.control.fleet().await?);
        let mut servers =
            BTreeSet::from_iter(catalog.named_servers().map(|(at, name)| (at.into(), name.into())));
        for (location, plan) in &fleet.locations {
            servers.extend(plan.probes.keys().map(|name| (location.clone(), name.clone())));
        }
        let stored = catalog.anycasts.values().filter_map(|label| Some(split_label(label)?.0));
        let services = stored.chain(fleet.anycasts.as_map().keys().map(String::as_str)).chain([OTHER]);
        Ok(Self {
            anycasts: services
                .flat_map(|name| [name.into(), label(name, false), label(name, true)])
                .collect(),
            locations: catalog.locations.values().chain(fleet.locations.keys()).cloned().collect(),
            servers,
        })
    }

    fn unknown(&self, filter: &Filter) -> Vec<Unknown> {
        let lacking = |key, wanted: Vec<&str>, within: &str, known: &BTreeSet<String>| {
            unknown(key, wanted.into_iter().filter(|name| !known.contains(*name)), within, known)
        };
        let [locations, servers] =
            [&filter.location, &filter.server].map(|names| Vec::from_iter(names.iter().map(String::as_str)));
        // A server of another location matches nothing either.
        let is_narrowed = locations.iter().any(|name| self.locations.contains(*name));
        let there =
            self.servers.iter().filter(|(location, _)| !is_narrowed || has_location(filter, location));
        let within = if is_narrowed { format!(" at {}", locations.join(" or ")) } else { String::new() };
        let found = [
            lacking(Dimension::Location, locations, "", &self.locations),
            lacking(Dimension::Server, servers, &within, &there.map(|(_, name)| name.clone()).collect()),
            lacking(Dimension::Anycast, filter.anycasts().collect(), "", &self.anycasts),
            lacking(Dimension::Service, filter.services().collect(), "", &self.anycasts),
        ];
        found.into_iter().flatten().collect()
    }

    fn namesakes(&self, server: &str, filter: &Filter) -> Option<String> {
        let same =
            self.servers.iter().filter(|(location, name)| name == server && has_location(filter, location));
        let locations = Vec::from_iter(same.map(|(location, _)| location.as_str()));
        (locations.len() > 1).then(|| {
            format!(
                "{} each have a server {server:?}. Add a location to see only one.",
                locations.join(" and ")
            )
        })
    }
}
