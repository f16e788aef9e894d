//! The compressed blocks in which traffic is stored, and the arithmetic on them. No I/O.
//!
//! Every block is a zstd frame whose content starts with a format version.

mod bytes;
mod coarse;
mod codec;
mod fact;
mod fold;
mod merge;
mod tally;

pub use bytes::{DamagedBlock, decode_json, encode_json};
pub(crate) use coarse::CoarseFacts;
pub use codec::{decode_facts, encode_facts, for_each_fact};
pub use fact::{Client, Fact, FactSet, Key, Sums};
pub use fold::{fold, keep_largest};
pub(crate) use merge::MergedFacts;
pub use tally::{Family, OTHER_LABEL, Tallies, Tally, for_each_tally};
