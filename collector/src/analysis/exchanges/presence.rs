//! The operator's side: each location's exchanges, and the networks that are peers already.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Exchange, Loaded};
use crate::input::parse_asn;
use crate::storage::Storage;
use crate::{Error, Result};

const MAX_PEERS: usize = 100_000;
const MAX_EXCHANGES_PER_LOCATION: usize = 200;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct ExchangeName {
    /// Its id in PeeringDB.
    pub id: u32,
    pub name: String,
    pub city: Option<String>,
    /// An ISO 3166 two-letter code.
    pub country: Option<String>,
    /// The ASNs present there.
    pub members: usize,
}

impl From<&Exchange> for ExchangeName {
    fn from(exchange: &Exchange) -> Self {
        Self {
            id: exchange.id,
            name: exchange.name.clone(),
            city: exchange.city.clone(),
            country: exchange.country.map(|country| country.to_string()),
            members: exchange.members.len(),
        }
    }
}

impl ExchangeName {
    /// Such as `Luxembourg, LU`.
    pub fn place(&self) -> String {
        [self.city.as_deref(), self.country.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct LocationExchanges {
    pub location: String,
    pub exchanges: Vec<ExchangeName>,
}

/// What is loaded, and what the operator has set.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Presence {
    pub loaded: Loaded,
    pub locations: Vec<LocationExchanges>,
    /// The ASNs that are peers already.
    pub peers: Vec<u32>,
}

pub async fn presence(store: &Storage) -> Result<Presence> {
    let exchanges = store.control.exchanges().await?;
    let name = |id| match exchanges.iter().find(|exchange| exchange.id == id) {
        Some(exchange) => exchange.into(),
        None => (&Exchange { id, name: format!("Exchange {id} (not loaded)"), ..Exchange::default() }).into(),
    };
    let locations = store.control.location_exchanges().await?.into_iter();
    let locations = locations.map(|(location, ids)| LocationExchanges {
        location,
        exchanges: ids.into_iter().map(name).collect(),
    });
    Ok(Presence {
        loaded: Loaded::of(&exchanges),
        locations: locations.collect(),
        peers: store.control.peers().await?.into_iter().collect(),
    })
}

/// The exchanges whose name or city contains `text`, or whose country or id it is, the largest first.
pub async fn search(store: &Storage, text: &str) -> Result<Vec<ExchangeName>> {
    let text = text.trim().to_lowercase();
    let mut found: Vec<_> = store.control.exchanges().await?.iter().map(ExchangeName::from).collect();
    found.retain(|exchange| {
        let described = format!("{}\n{}", exchange.name, exchange.place());
        described.to_lowercase().contains(&text) || exchange.id.to_string() == text
    });
    found.sort_by_key(|exchange| std::cmp::Reverse(exchange.members));
    Ok(found)
}

/// The ids of exchanges given by id or by name.
pub async fn resolve(store: &Storage, names: &[impl AsRef<str>]) -> Result<Vec<u32>> {
    let exchanges = store.control.exchanges().await?;
    let id_of = |text: &str| {
        let folded = text.to_lowercase();
        let named = exchanges.iter().filter(|exchange| exchange.name.to_lowercase() == folded);
        match named.map(|exchange| exchange.id).collect::<Vec<_>>()[..] {
            [id] => Ok(id),
            [] => text
                .parse()
                .map_err(|_| format!("no loaded exchange is named {text:?}; give its whole name or its id")),
            ref ids => Err(format!("several exchanges are named {text:?}; give one of the ids {ids:?}")),
        }
    };
    let ids = names.iter().map(|name| id_of(name.as_ref().trim()));
    ids.collect::<Result<_, _>>().map_err(|message| Error::invalid("exchanges", message))
}

/// Replaces the exchanges of a location. Those that it does not have yet must be loaded.
pub async fn assign(store: &Storage, location: &str, exchanges: &[u32]) -> Result<()> {
    if exchanges.len() > MAX_EXCHANGES_PER_LOCATION {
        return Err(Error::invalid(
            "exchanges",
            format!("a location has at most {MAX_EXCHANGES_PER_LOCATION}"),
        ));
    }
    let mut known = store.control.location_exchanges().await?.remove(location).unwrap_or_default();
    known.extend(store.control.exchanges().await?.iter().map(|exchange| exchange.id));
    if let Some(id) = exchanges.iter().find(|id| !known.contains(id)) {
        return Err(Error::invalid(
            "exchanges",
            format!("no exchange has the id {id}; load the exchanges first"),
        ));
    }
    store.control.set_location_exchanges(location, exchanges).await
}

/// Replaces the list of the networks that are peers already.
pub async fn set_peers(store: &Storage, asns: &[u32]) -> Result<()> {
    if asns.len() > MAX_PEERS {
        return Err(Error::invalid("peers", format!("at most {MAX_PEERS} are allowed")));
    }
    store.control.set_peers(asns).await
}

/// Reads a list such as `AS64500, 64501`, in which `#` starts a comment.
pub fn parse_asns(text: &str) -> Result<Vec<u32>> {
    let lines = text.lines().map(|line| line.split_once('#').map_or(line, |(list, _)| list));
    let words = lines.flat_map(|line| line.split(|c: char| c.is_whitespace() || c == ',' || c == ';'));
    let asn = |word: &str| {
        let start: String = word.chars().take(40).collect();
        parse_asn(word)
            .ok_or_else(|| Error::invalid("peers", format!("{start:?} is not an AS number such as AS64500")))
    };
    words.filter(|word| !word.is_empty() && !word.eq_ignore_ascii_case("as")).map(asn).collect()
}
