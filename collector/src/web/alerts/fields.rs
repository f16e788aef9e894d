//! Reading what a form or a path holds, and showing a form again with its mistake.

use askama::Template;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::{DeserializeOwned, IntoDeserializer};

use crate::web::Page;
use crate::{Error, Result};

/// The values of a form, and what is wrong with one of them.
#[derive(Default)]
pub(super) struct Fields {
    pairs: Vec<(String, String)>,
    mistake: Option<(String, String)>,
}

impl Fields {
    pub fn new(pairs: impl IntoIterator<Item = (String, String)>) -> Self {
        Self { pairs: pairs.into_iter().collect(), mistake: None }
    }

    pub fn text(&self, name: &str) -> &str {
        self.pairs.iter().rfind(|(own, _)| own == name).map_or("", |(_, value)| value.trim())
    }

    pub fn given(&self, name: &str) -> Option<&str> {
        Some(self.text(name)).filter(|text| !text.is_empty())
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.pairs.iter().any(|pair| pair.0 == name && pair.1 == value)
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.given(name)
            .map(|text| text.parse().map_err(|_| Error::invalid(name, "must be a whole number")))
            .transpose()
    }

    /// One of the words of an enum, or another value that is written as text.
    pub fn word<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let read = |text: &str| T::deserialize(text.into_deserializer());
        self.given(name)
            .map(read)
            .transpose()
            .map_err(|error: serde::de::value::Error| Error::invalid(name, error))
    }

    /// Keeps an error that the sender can mend, and passes on any other.
    pub fn with_mistake(self, error: Error) -> Result<Self> {
        match error {
            Error::Invalid { field, message } => Ok(Self { mistake: Some((field, message)), ..self }),
            Error::Conflict(message) => Ok(Self { mistake: Some((String::new(), message)), ..self }),
            other => Err(other),
        }
    }

    pub fn mistake(&self) -> Option<String> {
        let (field, message) = self.mistake.as_ref()?;
        Some(if field.is_empty() { message.clone() } else { format!("{field}: {message}") })
    }

    pub fn is_invalid(&self, name: &str) -> bool {
        self.mistake.as_ref().is_some_and(|(field, _)| field == name)
    }

    pub fn answer(&self, page: &Page, template: &impl Template) -> Result<Response> {
        let status = if self.mistake.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
        Ok((status, page.render(template)?).into_response())
    }
}

/// The id in a path, which names nothing unless it is a number.
pub(super) fn id(text: &str, what: &str) -> Result<i64> {
    text.parse().map_err(|_| Error::NotFound(format!("there is no {what} {text:?}")))
}
