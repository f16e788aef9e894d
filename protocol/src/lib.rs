//! What Catchment's services agree on. `wire` holds the types that travel between them. The other modules
//! are the runtime that they share: listeners, links, TLS, credentials and settings.

pub mod answer;
pub mod auth;
mod error;
pub mod link;
pub mod listen;
mod paths;
pub mod process;
mod request;
pub mod room;
pub mod settings;
pub mod state;
pub mod text;
pub mod tls;
mod wire;

pub use error::{SetupError, one_line};
pub use paths::*;
