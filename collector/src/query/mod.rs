//! Questions about stored traffic. The UI, the API, the analyses and the alerts all ask them here.

mod answer;
mod grouping;
mod plan;
mod question;
pub(crate) mod scan;
pub(crate) mod selection;
mod tallies;
mod traffic;

pub use answer::{Answer, TallyRow, TrafficRow};
pub(crate) use plan::{Plan, range};
pub use question::{DEFAULT_LIMIT, Dimension, Filter, MAX_LIMIT, Question};
pub use tallies::tallies;
pub(crate) use traffic::{scan_for, traffic_together};
pub use traffic::{top_clients, traffic};
