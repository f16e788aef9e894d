//! The parts of the stored format that are public. Only the facade `store` may use this.

pub use super::block::{OTHER_LABEL, Tallies, decode_facts, encode_facts, for_each_fact, for_each_tally};
pub use super::cube::{Cube, DAY_LEVEL, HOUR_LEVEL, LEVELS_S};
pub use super::span::{Span, cover, widen};
