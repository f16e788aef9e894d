//! The simulated Internet exchanges, and who is present at them.

use catchment_collector::analysis::exchanges::{self, Exchange};
use catchment_collector::enrich::Country;
use catchment_collector::store::Store;

use super::world::{Network, Position, SITES, World, distance_km};

/// Each exchange's city, country, position, and the reach in kilometres from which networks come to it.
/// The sites are at the first ones, in their order.
const EXCHANGES: [(&str, &str, Position, f64); 11] = [
    ("Amsterdam", "NL", (52.4, 4.9), 1_300.0),
    ("Ashburn", "US", (39.0, -77.5), 3_300.0),
    ("Singapore", "SG", (1.3, 103.8), 3_800.0),
    ("Frankfurt", "DE", (50.1, 8.7), 2_300.0),
    ("São Paulo", "BR", (-23.6, -46.6), 3_600.0),
    ("Buenos Aires", "AR", (-34.6, -58.4), 1_300.0),
    ("Johannesburg", "ZA", (-26.2, 28.0), 4_500.0),
    ("Lagos", "NG", (6.5, 3.4), 900.0),
    ("Mumbai", "IN", (19.1, 72.9), 2_100.0),
    ("Tokyo", "JP", (35.7, 139.7), 2_400.0),
    ("Sydney", "AU", (-33.9, 151.2), 2_400.0),
];

/// Only into a folder that has none, so that what a person has set there stays.
pub async fn store(world: &World, store: &Store) -> anyhow::Result<()> {
    if !store.exchanges().await?.is_empty() || !store.peers().await?.is_empty() {
        return Ok(());
    }
    let list = (1..).zip(EXCHANGES).map(|(id, (city, country, position, reach_km))| {
        let near = |network: &&Network| distance_km(network.position, position) < reach_km;
        Exchange {
            id,
            name: format!("Simulated IX {city}"),
            city: Some(city.into()),
            country: Country::from_code(country),
            members: world
                .networks
                .iter()
                .filter(near)
                .map(|network| (network.asn, Some(network.asn % 3 != 0)))
                .collect(),
        }
    });
    exchanges::replace(store, list.collect()).await?;
    for (id, site) in (1..).zip(&SITES) {
        exchanges::assign(store, site.name, &[id]).await?;
    }
    let peers = world.networks.iter().filter(|network| network.country == "NL" && network.weight > 10.0);
    Ok(exchanges::set_peers(store, &Vec::from_iter(peers.map(|network| network.asn))).await?)
}
