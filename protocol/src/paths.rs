//! The paths under which other crates find the wire types.

pub use crate::wire::{anycast, page, secret, window, zone};

/// The simple API that probe and middleware answer, for `curl` and scripts.
pub mod simple {
    pub use crate::request::{ApiError, JsonBody, PageQuery, idempotency_key, preferred_wait};
    pub use crate::wire::config::*;
    pub use crate::wire::simple::*;
}
