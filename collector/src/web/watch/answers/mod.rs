//! What was asked and what was answered: from exact sums where they exist, and from samples elsewhere.

mod counts;
mod course;
pub(super) mod narrowed;
mod outcomes;
mod sampled;
pub(super) mod samples;
mod sent;
mod tables;
pub(super) mod whole;
pub(super) mod zones;

pub(super) use self::sent::sent_the_most;

const NO_ANSWERS: &str = "This traffic has no figures of answers. They need a probe of this release or later that sees \
                          the responses, and what was stored before an upgrade has none.";
