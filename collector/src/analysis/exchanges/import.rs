//! What files or PeeringDB's API gave, and how it is joined to the exchanges that are stored.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Exchange;
use super::list::Listed;
use crate::enrich::Country;
use crate::storage::Storage;
use crate::{Error, Result};

/// PeeringDB lists about 1,300.
const MAX_EXCHANGES: usize = 50_000;
const MAX_NAME_CHARS: usize = 120;

/// The fields that matter of an `ix` or a `netixlan` object.
#[derive(Debug, Deserialize)]
#[serde(expecting = "a PeeringDB object")]
pub(super) struct Object {
    pub id: Option<u32>,
    name: Option<String>,
    city: Option<String>,
    country: Option<String>,
    ix_id: Option<u32>,
    asn: Option<u32>,
    is_rs_peer: Option<bool>,
    operational: Option<bool>,
    status: Option<String>,
    /// Facilities and organisations have one, and otherwise look like exchanges.
    address1: Option<String>,
}

/// Exchanges and their members, gathered from any number of files or pages.
#[derive(Debug, Default)]
pub struct Import {
    /// From `ix` objects, without members.
    described: BTreeMap<u32, Exchange>,
    /// From `netixlan` objects, without city and country.
    joined: BTreeMap<u32, Exchange>,
    /// From CSV files.
    pub(super) listed: Vec<Listed>,
}

/// What is stored after a load.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = LoadedExchanges)]
pub struct Loaded {
    pub exchanges: usize,
    /// Distinct ASNs at any exchange.
    pub networks: usize,
    /// Pairs of an exchange and an ASN, however many ports each has.
    pub memberships: usize,
}

impl Loaded {
    pub(super) fn of(exchanges: &[Exchange]) -> Self {
        let asns = || exchanges.iter().flat_map(|exchange| exchange.members.keys());
        Self {
            exchanges: exchanges.len(),
            networks: asns().collect::<BTreeSet<_>>().len(),
            memberships: asns().count(),
        }
    }
}

impl std::fmt::Display for Loaded {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { exchanges, networks, memberships } = self;
        write!(out, "{exchanges} exchange(s), with {memberships} membership(s) of {networks} network(s)")
    }
}

impl Import {
    pub(super) fn add_object(&mut self, object: Object) -> anyhow::Result<()> {
        let in_use = object.status.is_none_or(|status| status == "ok") && object.operational != Some(false);
        let name = object.name.as_deref().map(printable).unwrap_or_default();
        match (object.ix_id, object.asn, object.id, object.country) {
            (Some(_), Some(_), ..) if !in_use => {}
            (Some(id), Some(asn), ..) => {
                let exchange =
                    self.joined.entry(id).or_insert_with(|| Exchange { id, name, ..Exchange::default() });
                let uses_route_server = exchange.members.entry(asn).or_default();
                *uses_route_server = object.is_rs_peer.max(*uses_route_server);
            }
            (None, None, Some(id), Some(country)) if object.address1.is_none() => {
                let city = object.city.as_deref().map(printable).filter(|city| !city.is_empty());
                let country = Country::from_code(country.trim());
                if in_use {
                    self.described.insert(id, Exchange { id, name, city, country, members: BTreeMap::new() });
                }
            }
            _ => bail!("it holds objects other than ix and netixlan; save /api/ix and /api/netixlan"),
        }
        ensure!(
            self.described.len().max(self.joined.len()) <= MAX_EXCHANGES,
            "it has over {MAX_EXCHANGES} exchanges"
        );
        Ok(())
    }

    /// Descriptions replace the stored ones and members the stored members, so that `ix` and `netixlan`
    /// may be loaded one at a time, in either order.
    fn join(self, stored: Vec<Exchange>) -> Vec<Exchange> {
        let Self { mut described, mut joined, listed } = self;
        let (new_descriptions, new_members) =
            (!described.is_empty(), !joined.is_empty() || !listed.is_empty());
        for mut exchange in stored {
            let members = std::mem::take(&mut exchange.members);
            if !new_members && !members.is_empty() {
                joined.insert(exchange.id, Exchange { members, ..exchange.clone() });
            }
            if !new_descriptions && exchange.country.is_some() {
                described.insert(exchange.id, exchange);
            }
        }
        for mut exchange in super::list::exchanges(listed, &described, &joined) {
            let members = std::mem::take(&mut exchange.members);
            let known = &mut joined.entry(exchange.id).or_insert(exchange).members;
            members.into_keys().for_each(|asn| _ = known.entry(asn).or_default());
        }
        for (id, mut exchange) in joined {
            let members = std::mem::take(&mut exchange.members);
            described.entry(id).or_insert(exchange).members = members;
        }
        let mut exchanges: Vec<_> = described.into_values().collect();
        for exchange in exchanges.iter_mut().filter(|exchange| exchange.name.is_empty()) {
            exchange.name = format!("Exchange {}", exchange.id);
        }
        exchanges
    }
}

/// A name on one line, safe for a terminal.
pub(super) fn printable(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").chars().take(MAX_NAME_CHARS).collect()
}

/// Stores what was gathered. Locations keep their exchanges.
pub async fn load(store: &Storage, import: Import) -> Result<Loaded> {
    if import.described.is_empty() && import.joined.is_empty() && import.listed.is_empty() {
        return Err(Error::invalid("file", "it holds no exchange and no member, so nothing was changed"));
    }
    let mut loaded = Loaded::default();
    let change = |stored| {
        let exchanges = import.join(stored);
        loaded = Loaded::of(&exchanges);
        (exchanges, loaded.to_string())
    };
    store.control.change_exchanges(change).await?;
    Ok(loaded)
}

/// Stores exactly these exchanges.
pub async fn replace(store: &Storage, exchanges: Vec<Exchange>) -> Result<()> {
    let detail = Loaded::of(&exchanges).to_string();
    store.control.change_exchanges(|_| (exchanges, detail)).await
}
