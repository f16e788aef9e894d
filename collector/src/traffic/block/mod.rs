//! The compressed blocks in which facts, tallies, zones and samples are stored, and adding them up. No I/O.

mod answers;
mod coarse;
mod codec;
mod key;
mod merge;
mod rows;
mod samples;
mod tally;
mod zones;

pub(super) use answers::{FactBlocks, Read, encode_answered};
pub(super) use coarse::CoarseFacts;
pub use codec::{decode_facts, encode_facts, for_each_fact};
pub(super) use merge::MergedFacts;
pub(super) use samples::{encode_samples, for_each_sample};
pub use tally::{OTHER_LABEL, Tallies, for_each_tally};
pub(super) use zones::{encode_zones, for_each_zone};
