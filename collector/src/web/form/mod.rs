//! A form: what was typed into it, and what is wrong with that.
//!
//! A refused form is shown again with its input, and with the field at fault marked and named by its
//! label. A secret is never written back into a page. So that it need not be typed twice, it travels on
//! in a hidden field, encrypted for this session and this form alone.

mod field;
mod sent;

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::OnceLock;

use askama::Template;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use catchment_protocol::secret::Secret;
use serde::de::{DeserializeOwned, IntoDeserializer};

pub(super) use self::field::Field;
pub(super) use self::sent::{Sent, Upload};
use super::{App, Page, Viewer, format};
use crate::control::changes::{Stale, Version};
use crate::{Error, Result};

/// The version of what the form shows, against which a change is checked.
pub(super) const SEEN_FIELD: &str = "seen";
const HELD_FIELD: &str = "held";

pub(super) type Pairs = Vec<(String, String)>;

#[derive(Default)]
pub(super) struct Form {
    values: Pairs,
    pub uploads: Vec<Upload>,
    secrets: BTreeMap<String, Secret>,
    /// What encrypts the secrets, and for which session and form.
    keeper: Option<(App, String)>,
    mistake: Option<Mistake>,
    /// What the page calls the field at fault, once that field has been printed.
    label_at_fault: OnceLock<String>,
}

enum Mistake {
    /// The field may be none of this form's, or empty.
    At {
        field: String,
        message: String,
    },
    Stale(Stale),
}

fn is_password(field: &str) -> bool {
    ["password", "current"].contains(&field)
}

/// A secret that is given in place of a password.
fn is_key(field: &str) -> bool {
    ["token", "api_key"].contains(&field)
}

fn is_secret(field: &str) -> bool {
    is_password(field) || is_key(field) || field.ends_with(".token")
}

impl FromRequest<App> for Form {
    type Rejection = Error;

    async fn from_request(request: Request, app: &App) -> Result<Self> {
        let (mut head, _) = request.into_parts();
        let Sent { pairs, uploads } = head.extensions.remove().unwrap_or_default();
        let session = head.extensions.get::<Viewer>().and_then(|viewer| viewer.csrf.as_ref());
        let context = format!("form {} {}", head.uri, session.map_or("", Secret::expose));
        let (mut typed, values): (Pairs, Pairs) = pairs.into_iter().partition(|(name, _)| is_secret(name));
        typed.retain(|(name, value)| !if is_password(name) { value } else { value.trim() }.is_empty());

        let mut form = Self { values, uploads, ..Self::default() };
        if let Ok(sealed) = BASE64_URL_SAFE_NO_PAD.decode(form.text(HELD_FIELD)) {
            form.secrets = app.collector.store.control.vault().unseal(&context, &sealed).unwrap_or_default();
        }
        // Of a password and a key, the one that was typed last is the one that is meant.
        if typed.iter().any(|(name, _)| name == "password" || is_key(name)) {
            form.secrets.retain(|name, _| name != "password" && !is_key(name));
        }
        form.secrets.extend(typed.into_iter().map(|(name, value)| (name, Secret::new(value))));
        Ok(Self { keeper: Some((app.clone(), context)), ..form })
    }
}

impl Form {
    /// A form as it first shows.
    pub fn prefilled<'a>(values: impl IntoIterator<Item = (&'a str, impl Into<String>)>) -> Self {
        let values = values.into_iter().map(|(name, value)| (name.into(), value.into()));
        Self { values: values.collect(), ..Self::default() }
    }

    /// Has the form refused if what it shows changes. Read the version before what it is the version of.
    pub fn showing(mut self, version: Version) -> Self {
        self.set(SEEN_FIELD, version.to_string());
        self
    }

    /// As it was typed.
    pub fn verbatim(&self, field: &str) -> &str {
        self.all(field).next_back().unwrap_or_default()
    }

    pub fn text(&self, field: &str) -> String {
        self.verbatim(field).trim().into()
    }

    /// `None` if the field is empty.
    pub fn given(&self, field: &str) -> Option<String> {
        Some(self.text(field)).filter(|text| !text.is_empty())
    }

    pub fn all(&self, field: &str) -> impl DoubleEndedIterator<Item = &str> {
        self.values.iter().filter(move |(name, _)| name == field).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, field: &str, value: &str) -> bool {
        self.all(field).any(|own| own == value)
    }

    /// Whether a field was filled in, a box ticked, or a button pressed.
    pub fn is_on(&self, field: &str) -> bool {
        self.given(field).is_some()
    }

    pub fn number<T: FromStr>(&self, field: &str) -> Result<Option<T>> {
        let number = self.given(field).map(|text| text.parse()).transpose();
        number.map_err(|_| Error::invalid(field, "is not a whole number in the allowed range"))
    }

    /// One of the words of an enum, or another value that is written as text.
    pub fn word<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        let word = self.given(field).map(|text| T::deserialize(text.into_deserializer())).transpose();
        word.map_err(|error: serde::de::value::Error| Error::invalid(field, error))
    }

    /// The password, and the key that may stand in its place. At most one is given.
    pub fn password_or(&self, key: &str) -> Result<(Option<Secret>, Option<Secret>)> {
        match (self.secret("password"), self.secret(key)) {
            (Some(_), Some(_)) => {
                Err(Error::invalid(key, "give this or a password, not both; type one again"))
            }
            either => Ok(either),
        }
    }

    pub fn secret(&self, field: &str) -> Option<Secret> {
        self.secrets.get(field).cloned()
    }

    /// Puts a value in the place of what was typed.
    pub fn set(&mut self, field: &str, value: impl Into<String>) {
        self.forget(field);
        self.values.push((field.into(), value.into()));
    }

    pub fn forget(&mut self, field: &str) {
        self.secrets.remove(field);
        self.values.retain(|(name, _)| name != field);
    }

    /// Makes a secret of a field whose name does not tell that it is one.
    pub fn conceal(&mut self, field: &str) {
        if let Some(text) = self.given(field) {
            self.forget(field);
            self.secrets.insert(field.into(), Secret::new(text));
        }
    }

    /// Notes an error that the person can mend, and passes any other on.
    pub fn refuse(&mut self, error: Error) -> Result<()> {
        if let Some(stale) = Stale::behind(&error) {
            // The page shows what changed, so the next attempt is made knowingly.
            self.set(SEEN_FIELD, stale.version.to_string());
            self.mistake = Some(Mistake::Stale(stale.clone()));
            return Ok(());
        }
        self.mistake = Some(match error {
            Error::Invalid { field, message } => Mistake::At { field, message },
            Error::Conflict(message) | Error::NotFound(message) => Mistake::At { field: "".into(), message },
            other => return Err(other),
        });
        Ok(())
    }

    fn complaint(&self, field: &str) -> Option<&str> {
        match &self.mistake {
            Some(Mistake::At { field: wrong, message }) if wrong == field => Some(message),
            _ => None,
        }
    }

    pub fn blames(&self, field: &str) -> bool {
        self.complaint(field).is_some()
    }

    pub fn stale(&self) -> Option<&Stale> {
        if let Some(Mistake::Stale(stale)) = &self.mistake { Some(stale) } else { None }
    }

    /// The mistake in a sentence.
    pub fn summary(&self) -> Option<String> {
        let Some(Mistake::At { field, message }) = &self.mistake else { return None };
        let name = self.label_at_fault.get().unwrap_or(field);
        Some(if name.is_empty() { as_sentence(message) } else { format!("{name}: {message}") })
    }

    /// The secrets, encrypted.
    fn held(&self) -> Option<String> {
        let (app, context) = self.keeper.as_ref().filter(|_| !self.secrets.is_empty())?;
        Some(
            BASE64_URL_SAFE_NO_PAD
                .encode(app.collector.store.control.vault().seal(context, &self.secrets).ok()?),
        )
    }

    /// What goes first inside `<form>`: its hidden fields, and why it was refused.
    pub fn start<'a>(&'a self, page: &'a Page) -> Start<'a> {
        Start { form: self, page }
    }

    pub fn answer(&self, page: &Page, template: &impl Template) -> Result<Response> {
        let status = match self.mistake {
            None => StatusCode::OK,
            Some(Mistake::Stale(_)) => StatusCode::CONFLICT,
            Some(Mistake::At { .. }) => {
                // The summary comes before the field whose label it needs.
                template.render().map_err(anyhow::Error::from)?;
                StatusCode::BAD_REQUEST
            }
        };
        Ok((status, page.render(template)?).into_response())
    }
}

#[derive(Template)]
#[template(path = "form/start.html")]
pub(super) struct Start<'a> {
    form: &'a Form,
    page: &'a Page,
}

impl Start<'_> {
    fn afresh(&self) -> String {
        super::view::link(&self.page.path, self.page.pairs())
    }
}

impl askama::filters::HtmlSafe for Field {}
impl askama::filters::HtmlSafe for Start<'_> {}

/// A message that starts with a URL or a setting keeps its spelling.
fn as_sentence(message: &str) -> String {
    let (first, rest) = message.split_once(' ').unwrap_or((message, ""));
    let is_word = first.bytes().all(|byte| byte.is_ascii_alphabetic());
    format!("{} {rest}", if is_word { format::sentence(first) } else { first.into() })
}
