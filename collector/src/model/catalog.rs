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
