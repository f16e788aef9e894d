//! Setting up the fleet: its file, its secrets, its commands, its API and its forms.

mod api;
mod bodies;
mod commands;
mod edits;
mod forms;
mod log;
mod refusals;
mod secrets;
mod stale;
mod zones;

use catchment_collector::fleet::{self, Description, Difference, Edit, Missing};
use catchment_collector::{Error, Result};
use reqwest::Method;
use serde_json::Value;

use crate::harness::{Fixture, Running};

const PIN: &str = "1111111111111111111111111111111111111111111111111111111111111111";
const OTHER_PIN: &str = "2222222222222222222222222222222222222222222222222222222222222222";

/// The example in the manual.
fn documented_fleet() -> &'static str {
    let manual = include_str!("../../../../docs/fleet.md");
    manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap()
}

pub async fn apply(fixture: &Fixture, file: &str, missing: Missing) -> Result<Vec<Difference>> {
    let edit = Edit::Apply(Description::from_toml(file.as_bytes(), "fleet.toml")?, missing);
    fleet::save(&fixture.collector.store, &edit, "tester").await
}

#[track_caller]
fn field_at_fault(outcome: Result<Vec<Difference>>) -> String {
    match outcome {
        Err(Error::Invalid { field, .. }) => field,
        other => panic!("no field was blamed: {other:?}"),
    }
}

/// A running collector that pulls nothing, so that the addresses in a test are never contacted.
async fn idle_collector() -> (Fixture, Running) {
    let fixture = Fixture::new().await;
    let stopped = catchment_collector::pull::Schedule { running: false, ..Default::default() };
    fixture.collector.store.save_schedule(&stopped).await.unwrap();
    let running = fixture.run();
    (fixture, running)
}

async fn call(running: &Running, method: Method, path: &str, body: Value) -> (u16, Value) {
    let response = running.request(method, &format!("/api/v1{path}")).json(&body).send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

/// The value of a page's first hidden field of this name.
fn hidden<'a>(html: &'a str, name: &str) -> &'a str {
    html.split(&format!("name=\"{name}\" value=\"")).nth(1).unwrap().split('"').next().unwrap()
}
