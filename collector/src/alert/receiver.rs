//! Receivers: the webhooks and Alertmanagers that are told of alerts.

use catchment_protocol::link::is_loopback_host;
use catchment_protocol::secret::Secret;
use chrono::{DateTime, Utc};
use serde::Serialize;
use url::Url;
use utoipa::ToSchema;

use super::{ReceiverKind, ReceiverSettings, Severity};
use crate::storage::Storage;
use crate::{Error, Result};

const MAX_RECEIVERS: usize = 32;
const MAX_NAME_LEN: usize = 64;
const MAX_SECRET_LEN: usize = 4_096;

/// A receiver without its secrets, and how sending to it goes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Receiver {
    pub name: String,
    pub kind: ReceiverKind,
    /// The scheme, host and port. The rest of a webhook's URL is often its password.
    pub origin: String,
    pub has_token: bool,
    pub fingerprint: Option<String>,
    pub insecure_plain_http: bool,
    pub min_severity: Severity,
    /// Notifications that wait to be sent.
    pub queued: u64,
    pub delivered_at: Option<DateTime<Utc>>,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

impl ReceiverSettings {
    /// The URL to post to. No error quotes it.
    pub(super) fn target(&self) -> Result<Url> {
        let invalid = |message: &str| Error::invalid("url", message);
        let text = self.url.as_ref().map_or("", Secret::expose).trim();
        if text.len() > MAX_SECRET_LEN {
            return Err(invalid(&format!("must be at most {MAX_SECRET_LEN} bytes")));
        }
        let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let mut url =
            url.ok_or_else(|| invalid("must be a whole URL, such as https://alerts.example.net/hook"))?;
        if url.scheme() == "http"
            && !self.insecure_plain_http
            && !url.host_str().is_some_and(is_loopback_host)
        {
            return Err(invalid(
                "would send alerts in the clear; use https://, or allow insecure_plain_http",
            ));
        }
        if self.kind == ReceiverKind::Alertmanager {
            let base =
                url.path().trim_end_matches('/').trim_end_matches("/alerts").trim_end_matches("/api/v2");
            url.set_path(&format!("{base}/api/v2/alerts"));
        }
        Ok(url)
    }

    fn validate(&self) -> Result<()> {
        let url = self.target()?;
        if self.fingerprint.is_some() && url.scheme() != "https" {
            return Err(Error::invalid("fingerprint", "needs an https:// URL"));
        }
        let Some(token) = self.token.as_ref().map(Secret::expose) else { return Ok(()) };
        if token.len() > MAX_SECRET_LEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid(
                "token",
                format!("must be up to {MAX_SECRET_LEN} ASCII characters, without spaces"),
            ));
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Error::invalid("token", "the URL holds a user already; give the one or the other"));
        }
        Ok(())
    }
}

/// All receivers, by name.
pub async fn receivers(store: &Storage) -> Result<Vec<Receiver>> {
    let shown = store.control.receivers().await?.into_iter().map(|stored| Receiver {
        origin: stored.settings.target().map(|url| url.origin().ascii_serialization()).unwrap_or_default(),
        name: stored.name,
        kind: stored.settings.kind,
        has_token: stored.settings.token.is_some(),
        fingerprint: stored.settings.fingerprint.map(|fingerprint| fingerprint.to_string()),
        insecure_plain_http: stored.settings.insecure_plain_http,
        min_severity: stored.settings.min_severity,
        queued: stored.queued,
        delivered_at: stored.delivered_at.map(crate::time::date_time),
        error: stored.error,
    });
    Ok(shown.collect())
}

pub(super) fn no_receiver(name: &str) -> Error {
    Error::NotFound(format!("there is no receiver named {name:?}"))
}

/// Adds or replaces a receiver. What is queued for it is tried again at once.
pub async fn put_receiver(store: &Storage, name: &str, mut settings: ReceiverSettings) -> Result<Receiver> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if !(1..=MAX_NAME_LEN).contains(&name.len()) || !name.bytes().all(plain) {
        return Err(Error::invalid(
            "name",
            format!("must be 1 to {MAX_NAME_LEN} letters, digits, '-' or '_'"),
        ));
    }
    let given = |secret: Option<Secret>| {
        secret.map(|secret| Secret::new(secret.expose().trim())).filter(|secret| !secret.expose().is_empty())
    };
    (settings.url, settings.token) = (given(settings.url), given(settings.token));
    let known = store.control.receivers().await?;
    match known.iter().find(|known| known.name == name) {
        // The saved token goes with the saved URL alone, so that it cannot be sent elsewhere.
        Some(saved) if settings.url.is_none() => {
            settings.url = saved.settings.url.clone();
            settings.token = settings.token.or_else(|| saved.settings.token.clone());
        }
        None if known.len() >= MAX_RECEIVERS => {
            return Err(Error::Conflict(format!("there are {MAX_RECEIVERS} receivers already; remove one")));
        }
        _ => {}
    }
    settings.validate()?;
    let is_same = known.iter().any(|saved| saved.name == name && saved.settings == settings);
    let detail = format!("{name}, at {}", settings.target()?.origin().ascii_serialization());
    store.control.save_receiver(name, &settings, (!is_same).then_some(detail)).await?;
    receivers(store)
        .await?
        .into_iter()
        .find(|receiver| receiver.name == name)
        .ok_or_else(|| no_receiver(name))
}

/// Removes a receiver, and what is queued for it.
pub async fn remove_receiver(store: &Storage, name: &str) -> Result<()> {
    if store.control.delete_receiver(name).await? { Ok(()) } else { Err(no_receiver(name)) }
}
