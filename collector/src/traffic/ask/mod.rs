//! Questions about stored traffic. The UI, the API, the analyses and the alerts all ask them here.

mod answer;
mod grouping;
mod groups;
mod plan;
mod question;
mod scan;
pub(crate) mod selection;
mod stream;
mod tallies;
mod turns;

pub use answer::{Answer, TallyRow, TrafficRow};
pub(crate) use plan::range;
pub use question::{DEFAULT_LIMIT, Dimension, Filter, MAX_LIMIT, Question};
pub(crate) use stream::{Sink, Streamed};
pub(super) use turns::Lanes;
