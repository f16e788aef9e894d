//! The public paths of reports that have clearer names inside the crate.

pub mod moved {
    pub use crate::analysis::what_moved::{Flow, MovedNetwork, Options, WhatMoved, report};
}

pub mod moves {
    pub use crate::analysis::splits::{Move, moves};
}

pub mod shifts {
    pub use crate::analysis::shift_times::{Shift, Shifts, report};
}
