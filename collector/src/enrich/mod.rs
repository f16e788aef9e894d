//! Adds what a probe cannot know about a client: its network and its country.

mod country;
mod databases;
mod mmdb;
mod privacy;
mod ranges;
mod table;
mod text;

pub use country::Country;
pub use databases::{AddressDatabases, DatabaseStatus, Lookup, Network};
pub use privacy::{Privacy, PrivacySettings};
