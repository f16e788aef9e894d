//! The compressed blocks in which facts and tallies are stored, and adding them up. No I/O.

mod coarse;
mod codec;
mod merge;
mod tally;

pub(super) use coarse::CoarseFacts;
pub use codec::{decode_facts, encode_facts, for_each_fact};
pub(super) use merge::MergedFacts;
pub use tally::{OTHER_LABEL, Tallies, for_each_tally};
