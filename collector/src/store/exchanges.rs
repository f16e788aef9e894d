//! Internet exchanges and the networks present at them.
