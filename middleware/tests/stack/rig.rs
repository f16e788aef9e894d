//! A middleware in this process, and a reader of it.

use std::time::{Duration, Instant};

use catchment_middleware::{Middleware, Settings};
use catchment_protocol::link::{Endpoint, Link, LinkError, Method, Request};
use catchment_protocol::page::Page;
use serde_json::Value;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::mock::Mock;

pub const PATIENCE: Duration = Duration::from_secs(120);

/// Settings that list the mocks as `p00`, `p01` and so on.
pub fn settings_for<'a>(mocks: impl IntoIterator<Item = &'a Mock>) -> Settings {
    let probes =
        mocks.into_iter().enumerate().map(|(number, mock)| (format!("p{number:02}"), mock.entry.clone()));
    let mut settings = Settings { probes: probes.collect(), ..Settings::default() };
    settings.settings.listen.set_port(0);
    settings.settings.location = Some("ams".into());
    (settings.settings.timeout, settings.settings.retry) = (600.0, 0);
    settings
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub struct Rig {
    pub link: Link,
    _stop: DropGuard,
}

impl Rig {
    pub fn start(settings: &Settings) -> Self {
        let (middleware, stop) = (Middleware::bind(settings).unwrap(), CancellationToken::new());
        let link =
            Link::new(Endpoint { timeout: PATIENCE, ..Endpoint::new(vec![middleware.url()]) }).unwrap();
        tokio::spawn(middleware.serve(stop.clone()));
        Self { link, _stop: stop.drop_guard() }
    }

    pub async fn get(&self, path: &str) -> Value {
        self.link.get(path).await.unwrap()
    }

    pub async fn send(&self, method: Method, path: &str, body: Value) -> Result<Value, LinkError> {
        self.link.json(Request::new(method, path).with_json(&body)?).await
    }

    pub async fn page(&self, after: &str, max_rows: Option<usize>) -> Page {
        self.link.fetch_page(Some(after), max_rows).await.unwrap().decode_page().unwrap()
    }
}

/// Follows the cursor as a collector does.
#[derive(Default)]
pub struct Follower {
    pub cursor: String,
    pub max_rows: Option<usize>,
    /// The name and the sequence number of each window, in order of arrival.
    pub seen: Vec<(String, u64)>,
}

impl Follower {
    pub async fn pull(&mut self, rig: &Rig) -> Page {
        let page = rig.page(&self.cursor, self.max_rows).await;
        self.cursor.clone_from(&page.cursor);
        for server in &page.servers {
            assert_ne!(server.error.is_some(), server.probe.is_some());
            self.seen.extend(server.windows.iter().map(|window| (server.name.clone(), window.sequence)));
        }
        page
    }

    pub async fn pull_until(&mut self, rig: &Rig, windows: usize) {
        let arrived = async || {
            self.pull(rig).await;
            self.seen.len() >= windows
        };
        eventually("the windows arrive", arrived).await;
        assert_eq!(self.seen.len(), windows);
    }

    pub fn sequences(&self, name: &str) -> Vec<u64> {
        self.seen.iter().filter(|(seen, _)| seen == name).map(|(_, sequence)| *sequence).collect()
    }
}
