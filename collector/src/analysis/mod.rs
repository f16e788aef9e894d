//! What is wrong with an anycast, and what to do about it.

pub mod moves;
