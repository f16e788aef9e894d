//! What Catchment's services agree on: windows, the pages that carry them, and the links between them.

pub mod answer;
pub mod anycast;
pub mod auth;
mod error;
pub mod link;
pub mod listen;
pub mod page;
pub mod process;
pub mod secret;
pub mod settings;
pub mod simple;
pub mod state;
pub mod tls;
pub mod window;

pub use error::{SetupError, one_line};
