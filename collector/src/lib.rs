//! The collector: pulls windows, enriches and stores them, exports, analyses and shows them.

pub mod enrich;
pub mod export;
