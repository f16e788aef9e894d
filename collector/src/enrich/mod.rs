//! Adds what a probe cannot know about a client: its network and its country.

mod country;
mod csv;
mod databases;
mod file;
mod mmdb;
mod privacy;
mod pyasn;
mod ranges;
mod table;

pub use country::Country;
pub use databases::{AddressDatabases, DatabaseStatus, Lookup, Network};
pub use privacy::{Privacy, PrivacySettings};
