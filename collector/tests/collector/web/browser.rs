//! A client that keeps cookies and follows no redirects, and a collector with some traffic for it.

use std::collections::BTreeMap;

use catchment_collector::access::{self, Role};
use reqwest::header::{COOKIE, HeaderMap, SET_COOKIE};
use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use url::Url;

use crate::harness::{Fixture, MIDNIGHT, TOKEN, http_client, window};

pub const PASSWORD: &str = "correct horse battery";
/// The five minutes that [`with_traffic`] spans.
pub const RANGE: &str = "from=2026-01-01T00:00:00Z&to=2026-01-01T00:05:00Z";

/// 4,200 queries. `ams` is watched in minutes 0, 2 (idle) and 3 (for three seconds), `gru` in minute 0.
pub async fn with_traffic() -> Fixture {
    let fixture = Fixture::new().await;
    let mut first = window(MIDNIGHT).row("192.0.2.1", "a4", 1_200, &[10]).row("2001:db8::1", "a6", 600, &[]);
    first.0.stats.qtypes = [(1, 1_200), (28, 600)].into();
    first.0.stats.rcodes = [(0, 1_700), (3, 100)].into();
    first.0.stats.names = [("example.".into(), 1_800)].into();
    fixture.store("ams", "ams1", first).await;
    fixture.store("ams", "ams2", window(MIDNIGHT).row("192.0.2.2", "a4", 600, &[])).await;
    fixture.store("gru", "gru1", window(MIDNIGHT).row("198.51.100.1", "a4", 1_500, &[100])).await;
    fixture.store("ams", "ams1", window(MIDNIGHT + 120)).await;
    let mut short = window(MIDNIGHT + 180).row("192.0.2.1", "a4", 300, &[]);
    (short.0.observed_ms, short.0.partial) = (3_000, true);
    fixture.store("ams", "ams1", short).await;
    fixture
}

pub async fn add_user(fixture: &Fixture, name: &str, role: Role) {
    access::put_user(&fixture.collector.store, "test", name, Some(role), Some(&PASSWORD.into()))
        .await
        .unwrap();
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body)
            .unwrap_or_else(|_| panic!("{} is not JSON: {}", self.status, self.body))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The unescaped values of one attribute, wherever it is.
    pub fn attributes(&self, name: &str) -> Vec<String> {
        let unescape = |text: &str| {
            let entities = [("&#34;", "\""), ("&#39;", "'"), ("&#60;", "<"), ("&#62;", ">"), ("&#38;", "&")];
            entities.into_iter().fold(text.to_owned(), |text, (entity, plain)| text.replace(entity, plain))
        };
        self.body
            .split(&format!(" {name}=\""))
            .skip(1)
            .map(|rest| unescape(rest.split('"').next().unwrap()))
            .collect()
    }
}

pub struct Browser {
    base: Url,
    client: reqwest::Client,
    pub cookies: BTreeMap<String, String>,
    token: Option<String>,
}

impl Browser {
    pub fn new(base: &Url) -> Self {
        Self { base: base.clone(), client: http_client(), cookies: BTreeMap::new(), token: None }
    }

    pub fn with_token(base: &Url, token: &str) -> Self {
        Self { token: Some(token.into()), ..Self::new(base) }
    }

    pub fn administrator(base: &Url) -> Self {
        Self::with_token(base, TOKEN)
    }

    pub async fn signed_in(base: &Url, name: &str) -> Self {
        let mut browser = Self::new(base);
        assert_eq!(browser.sign_in(name, PASSWORD).await.status, 303);
        browser
    }

    pub async fn sign_in(&mut self, name: &str, password: &str) -> Reply {
        self.post("/sign-in", &[("name", name), ("password", password)]).await
    }

    pub async fn get(&mut self, path: &str) -> Reply {
        self.send(Method::GET, path, |request| request).await
    }

    pub async fn post(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        self.send(Method::POST, path, |request| request.form(fields)).await
    }

    pub async fn csrf(&mut self) -> String {
        let page = self.get("/access/password").await.body;
        page.split("name=\"csrf\" value=\"").nth(1).unwrap().split('"').next().unwrap().into()
    }

    /// Posts as one of the collector's own forms does.
    pub async fn submit(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let csrf = self.csrf().await;
        self.post(path, &[fields, &[("csrf", &*csrf)]].concat()).await
    }

    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        finish: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Reply {
        let cookies = Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}")));
        let mut request =
            self.client.request(method, self.base.join(path).unwrap()).header(COOKIE, cookies.join("; "));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        let response = finish(request).send().await.unwrap();
        for line in response.headers().get_all(SET_COOKIE) {
            let (name, value) = line.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        self.cookies.retain(|_, value| !value.is_empty());
        Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.text().await.unwrap(),
        }
    }
}
