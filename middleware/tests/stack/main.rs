//! A middleware in front of mock probes, on loopback.

mod command;
mod list;
mod mock;
mod neighbours;
mod rig;
mod simple;
mod windows;
mod zones;
