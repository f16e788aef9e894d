//! The filter of a report that compares locations with each other.

use crate::Result;
use crate::storage::Storage;
use crate::traffic::Filter;
use crate::traffic::selection::has_location;

/// The filter with each server's location in its place, and a note that says so. One server's traffic
/// alone has nothing to be compared with.
pub(super) async fn by_location(store: &Storage, filter: &Filter) -> Result<(Filter, Vec<String>)> {
    if filter.server.is_empty() {
        return Ok((filter.clone(), Vec::new()));
    }
    let catalog = store.traffic.catalog().await?;
    let named = catalog.named_servers().filter(|&(location, name)| {
        has_location(filter, location) && filter.server.iter().any(|own| own == name)
    });
    let mut location = Vec::from_iter(named.map(|(location, _)| location.to_owned()));
    location.sort();
    location.dedup();
    let note = if location.is_empty() {
        // No location has an empty name, whereas an empty list would let them all pass.
        location.push(String::new());
        "No traffic is stored for these servers.".into()
    } else {
        format!(
            "Routing chooses a location and not a server, so this is about all of {}.",
            location.join(", ")
        )
    };
    Ok((Filter { location, server: Vec::new(), ..filter.clone() }, vec![note]))
}
