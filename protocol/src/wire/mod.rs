//! What travels between the services. These types do no I/O, and import nothing from the rest of the crate.

pub mod anycast;
pub mod config;
pub mod page;
pub mod secret;
pub mod simple;
pub mod window;
pub mod zone;
