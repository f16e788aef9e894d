//! Tests of alerts.

mod api;
mod cost;
mod delivery;
mod links;
mod rules;
mod simulation;
mod world;
