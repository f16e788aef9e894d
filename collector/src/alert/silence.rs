//! Silences: for a time, matching alerts are shown and logged but sent to no receiver.

use catchment_protocol::page::is_name;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Alert, Finding, Kind, Silence};
use crate::storage::Storage;
use crate::time::{MINUTE_S, date_time};
use crate::{Error, Result};

const MAX_MINUTES: u32 = 366 * 24 * 60;
const MAX_COMMENT_CHARS: usize = 500;
const MAX_SILENCES: usize = 1_000;

/// What to silence. A field that is left out matches all.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSilence {
    /// One alert, by its id.
    pub alert: Option<i64>,
    pub kind: Option<Kind>,
    pub location: Option<String>,
    pub server: Option<String>,
    /// How long it lasts from now, up to a year.
    pub minutes: u32,
    #[serde(default)]
    pub comment: String,
}

impl Silence {
    fn matches(&self, alert: &Alert, finding: &Finding) -> bool {
        self.alert.is_none_or(|id| id == alert.id)
            && self.kind.is_none_or(|kind| kind == alert.kind)
            && (self.location.is_none() || self.location == finding.location)
            && (self.server.is_none() || self.server == finding.server)
    }

    /// What it matches, in words.
    pub fn scope(&self) -> String {
        let what = match (self.alert, self.kind) {
            (Some(id), _) => format!("Alert {id}"),
            (None, Some(kind)) => kind.title().into(),
            (None, None) => "All alerts".into(),
        };
        let server = self.server.as_ref().map(|server| format!(" on {server}"));
        let location = self.location.as_ref().map(|location| format!(" at {location}"));
        format!("{what}{}{}", server.unwrap_or_default(), location.unwrap_or_default())
    }
}

/// Whether all that is left of an alert is silenced. Work at one location must not hide trouble at another.
pub(super) fn cover(silences: &[Silence], alert: &Alert) -> bool {
    let mut left =
        alert.findings.iter().filter(|finding| finding.ended_at.is_none() || alert.resolved_at.is_some());
    left.all(|finding| silences.iter().any(|silence| silence.matches(alert, finding)))
}

/// Starts a silence `now`.
pub async fn add_silence(store: &Storage, new: NewSilence, created_by: &str, now: i64) -> Result<Silence> {
    let given =
        |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    let (location, server) = (given(new.location), given(new.server));
    if !(1..=MAX_MINUTES).contains(&new.minutes) {
        return Err(Error::invalid("minutes", format!("must be from 1 to {MAX_MINUTES}")));
    }
    if new.comment.chars().count() > MAX_COMMENT_CHARS {
        return Err(Error::invalid("comment", format!("must be at most {MAX_COMMENT_CHARS} characters")));
    }
    for (field, name) in [("location", &location), ("server", &server)] {
        if name.as_ref().is_some_and(|name| !is_name(name)) {
            return Err(Error::invalid(field, "is not a name; leave it out to match all"));
        }
    }
    if let Some(name) = &location
        && !store.control.active_location_names().await?.contains(name)
    {
        return Err(Error::invalid(
            "location",
            format!("there is no location named {name:?}; check its spelling"),
        ));
    }
    if let Some(id) = new.alert
        && store.control.alert(id).await?.is_none()
    {
        return Err(Error::invalid("alert", format!("there is no alert {id}")));
    }
    if store.control.silences(now).await?.len() >= MAX_SILENCES {
        return Err(Error::Conflict(format!("there are {MAX_SILENCES} silences already; end some")));
    }
    let mut silence = Silence {
        id: 0,
        alert: new.alert,
        kind: new.kind,
        location,
        server,
        comment: new.comment.trim().replace(char::is_control, " "),
        created_by: created_by.into(),
        created_at: date_time(now),
        expires_at: date_time(now + i64::from(new.minutes) * MINUTE_S),
    };
    let detail =
        format!("{}, until {}", silence.scope(), crate::time::rfc3339(silence.expires_at.timestamp()));
    silence.id = store.control.insert_silence(&silence, detail).await?;
    Ok(silence)
}

/// Ends a silence before it expires, and returns it.
pub async fn end_silence(store: &Storage, id: i64) -> Result<Silence> {
    store
        .control
        .delete_silence(id, Silence::scope)
        .await?
        .ok_or_else(|| Error::NotFound(format!("there is no silence {id}")))
}
