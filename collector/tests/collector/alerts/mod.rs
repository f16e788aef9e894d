//! Tests of alerts.

mod alertmanager;
mod api;
mod clocks;
mod cost;
mod delivery;
mod links;
mod memory;
mod receivers;
mod rules;
mod simulation;
mod upkeep;
mod world;
