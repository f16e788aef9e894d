//! The names behind the small ids in facts.

use std::collections::BTreeMap;

/// Every location, server and anycast label that has been stored, retired ones too.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
    pub locations: BTreeMap<u16, String>,
    /// Each server's location and name.
    pub servers: BTreeMap<u16, (u16, String)>,
    pub anycasts: BTreeMap<u16, String>,
}

impl Catalog {
    /// The name of each server's location, and its own.
    pub(crate) fn named_servers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.servers.values().filter_map(|(location, name)| Some((&**self.locations.get(location)?, &**name)))
    }
}
