//! Where frames come from: interfaces, files or the caller, and the counter that each source drives.

mod compression;
pub mod counter;
mod feed;
pub mod file;
pub mod filter;
pub mod interfaces;
pub mod live;
mod privileges;
pub mod records;
pub mod replay;
mod socket;
mod socket_options;
mod worker;

pub use feed::Feed;
pub use privileges::drop_privileges;
