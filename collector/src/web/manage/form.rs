//! A form that keeps what was typed and marks the wrong field.
//!
//! A secret is never written back into a page. So that it need not be typed twice, it travels on in a
//! hidden field, encrypted for this session and this form alone.

use std::collections::BTreeMap;
use std::str::FromStr;

use askama::Template;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use catchment_protocol::secret::Secret;

use crate::storage::Storage;
use crate::web::{Page, format};
use crate::{Error, Result};

const HELD_FIELD: &str = "held";

pub(super) type Pairs = Vec<(String, String)>;

#[derive(Default)]
pub(super) struct Typed {
    values: Pairs,
    secrets: BTreeMap<String, Secret>,
    /// The secrets, encrypted.
    pub held: String,
    /// The field at fault, which may be none of this form's, and why.
    pub mistake: Option<(String, String)>,
}

fn is_secret(field: &str) -> bool {
    ["token", "password", "api_key"].contains(&field) || field.ends_with(".token")
}

impl Typed {
    /// A form as it first shows.
    pub fn prefilled<'a>(values: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        Self {
            values: values.into_iter().map(|(name, value)| (name.into(), value)).collect(),
            ..Self::default()
        }
    }

    pub fn submitted(pairs: Pairs, page: &Page, store: &Storage) -> Result<Self> {
        let session = page.viewer.as_ref().and_then(|viewer| viewer.csrf.as_ref()).map_or("", Secret::expose);
        let context = format!("form {} {:?} {session}", page.path, page.parameters);
        let (secrets, values): (Pairs, Pairs) = pairs.into_iter().partition(|(name, _)| is_secret(name));
        let mut form = Self { values, ..Self::default() };
        if let Ok(sealed) = BASE64_URL_SAFE_NO_PAD.decode(form.text(HELD_FIELD)) {
            form.secrets = store.control.vault().unseal(&context, &sealed).unwrap_or_default();
        }
        let typed = secrets.into_iter().filter(|(_, value)| !value.trim().is_empty());
        form.secrets.extend(typed.map(|(name, value)| (name, Secret::new(value))));
        if !form.secrets.is_empty() {
            form.held = BASE64_URL_SAFE_NO_PAD.encode(store.control.vault().seal(&context, &form.secrets)?);
        }
        Ok(form)
    }

    pub fn text(&self, field: &str) -> String {
        self.all(field).next_back().unwrap_or_default().trim().to_owned()
    }

    pub fn all(&self, field: &str) -> impl DoubleEndedIterator<Item = &str> {
        self.values.iter().filter(move |(name, _)| name == field).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, field: &str, value: &str) -> bool {
        self.all(field).any(|own| own == value)
    }

    /// Whether a box was ticked, or a button pressed.
    pub fn is_on(&self, field: &str) -> bool {
        !self.text(field).is_empty()
    }

    pub fn set(&mut self, field: &str, value: String) {
        self.values.retain(|(name, _)| name != field);
        self.values.push((field.into(), value));
    }

    pub fn secret(&self, field: &str) -> Option<Secret> {
        self.secrets.get(field).cloned()
    }

    /// `None` if the field is empty.
    pub fn number<T: FromStr>(&self, field: &str) -> Result<Option<T>> {
        let number = self.is_on(field).then(|| self.text(field).parse()).transpose();
        number.map_err(|_| Error::invalid(field, "is not a whole number in the allowed range"))
    }

    /// Notes an error that the person can mend, and passes any other on.
    pub fn refuse(&mut self, error: Error) -> Result<()> {
        self.mistake = Some(match error {
            Error::Invalid { field, message } => (field, message),
            Error::Conflict(message) => (String::new(), message),
            other => return Err(other),
        });
        Ok(())
    }

    pub fn blames(&self, field: &str) -> bool {
        self.mistake.as_ref().is_some_and(|(wrong, _)| wrong == field)
    }

    /// The mistake in a sentence, for the top of the form.
    pub fn summary(&self) -> Option<String> {
        let (field, message) = self.mistake.as_ref()?;
        Some(if field.is_empty() { message.clone() } else { format!("{field}: {message}") })
    }

    pub fn answer(&self, page: &Page, template: &impl Template) -> Result<Response> {
        let status = if self.mistake.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
        Ok((status, page.render(template)?).into_response())
    }

    pub fn field(&self, name: &str, label: &str) -> Field {
        let error = self.mistake.as_ref().filter(|_| self.blames(name));
        let value = self.all(name).next_back().unwrap_or_default();
        Field {
            name: name.into(),
            label: label.into(),
            value: if name.starts_with("url") { without_logins(value) } else { value.into() },
            error: error.map(|(_, message)| as_sentence(message)),
            is_secret: is_secret(name),
            example: if self.secrets.contains_key(name) { "As you typed it".into() } else { String::new() },
            ..Field::default()
        }
    }
}

/// URLs less any `user:password@` that was pasted with them.
fn without_logins(urls: &str) -> String {
    let bare = |url: &str| match url.rsplit_once('@') {
        Some((start, host)) => [&start[..start.find("://").map_or(0, |at| at + 3)], host].concat(),
        None => url.to_owned(),
    };
    urls.split_inclusive('\n').map(bare).collect()
}

/// A message that names a URL or a setting keeps its spelling.
fn as_sentence(message: &str) -> String {
    let (first, rest) = message.split_once(' ').unwrap_or((message, ""));
    let is_word = first.bytes().all(|byte| byte.is_ascii_alphabetic());
    format!("{} {rest}", if is_word { format::sentence(first) } else { first.into() })
}

#[derive(Default, Template)]
#[template(path = "manage/field.html")]
pub(super) struct Field {
    name: String,
    label: String,
    value: String,
    error: Option<String>,
    is_secret: bool,
    hint: String,
    example: String,
    rows: u8,
    numeric: bool,
}

impl askama::filters::HtmlSafe for Field {}

impl Field {
    pub fn hint(self, hint: &str) -> Self {
        Self { hint: hint.into(), ..self }
    }

    pub fn example(self, example: &str) -> Self {
        if self.example.is_empty() { Self { example: example.into(), ..self } } else { self }
    }

    /// For a secret: whether leaving it empty keeps a stored one.
    pub fn stored(self, is_stored: bool) -> Self {
        if is_stored { self.example("Stored; leave empty to keep it") } else { self }
    }

    pub fn rows(self, rows: u8) -> Self {
        Self { rows, ..self }
    }

    pub fn numeric(self) -> Self {
        Self { numeric: true, ..self }
    }
}
