//! What is wrong with an anycast, and what to do about it.
//!
//! A program that brings its own exchanges stores them with [`exchanges::replace`] (each an
//! [`exchanges::Exchange`] with its name, country and members), gives them to a location that exists
//! with [`exchanges::assign`], and names the existing peers with [`exchanges::set_peers`].

pub mod exchanges;
pub mod moves;
