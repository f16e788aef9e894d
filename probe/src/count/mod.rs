//! From messages to the counts of a window. Nothing here does I/O or reads a clock.

mod clients;
mod fold;
mod index;
mod names;
mod packed;
mod place;
mod servers;
mod summary;
mod table;
mod tally;

pub use clients::BYTES_PER_ROW;
pub use packed::{Charge, Meter, Packed};
pub use place::HostBits;
pub use servers::Servers;
pub use summary::Summary;
pub use tally::{TALLY_FIXED_BYTES, Tally};
