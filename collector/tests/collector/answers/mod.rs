//! Answers, zones and samples, from the window to the API and the command line.

mod asking;
mod estimates;
mod exact;
mod keeping;

use reqwest::{Method, StatusCode};
use serde_json::Value;

use crate::harness::{Fixture, Running};

/// A collector's API, beside a fixture whose upkeep is the test's own.
pub struct Api(Running);

impl Api {
    pub fn of(fixture: &Fixture) -> Self {
        Self(fixture.serve())
    }

    async fn text(&self, path: &str) -> (StatusCode, String) {
        let answer = self
            .0
            .request(Method::GET, &format!("api/v1/{}", path.trim_start_matches("/api/v1/")))
            .send()
            .await
            .unwrap();
        (answer.status(), answer.text().await.unwrap())
    }

    async fn get(&self, path: &str) -> Value {
        let (status, text) = self.text(path).await;
        assert_eq!(status, 200, "{path}: {text}");
        serde_json::from_str(&text).unwrap()
    }

    /// Some columns of each row.
    pub async fn rows(&self, path: &str, columns: &str) -> Value {
        let answer = self.get(path).await;
        let picked = |row: &Value| {
            Value::from_iter(columns.split(',').map(|column| row.get(column).expect(column).clone()))
        };
        answer["rows"].as_array().unwrap().iter().map(picked).collect()
    }

    pub async fn notes(&self, path: &str) -> String {
        self.get(path).await["notes"].to_string()
    }
}
