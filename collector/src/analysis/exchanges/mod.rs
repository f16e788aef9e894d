//! Internet exchanges: loading them, and saying at which the operator is and with whom it peers.

mod file;
mod import;
mod list;
mod peeringdb;
mod presence;
mod reply;

pub use import::{Import, Loaded, load, replace};
pub use peeringdb::{Download, PEERINGDB_URL};
pub use presence::{
    ExchangeName, LocationExchanges, Presence, assign, parse_asns, presence, resolve, search, set_peers,
};

pub use crate::control::exchanges::Exchange;
