//! What stored traffic is made of, and the arithmetic on it. No I/O, and nothing of how it is stored.

mod catalog;
mod fact;
mod fields;
mod fold;
mod part;
mod tally;

pub use catalog::Catalog;
pub(crate) use fact::IPV6_PREFIX;
pub use fact::{Client, Fact, FactSet, Key, Sums};
pub use fields::Fields;
pub use fold::{fold, keep_largest};
pub(crate) use fold::{largest_folded, size};
pub use part::{Part, Summary};
pub use tally::{Family, Tally};
