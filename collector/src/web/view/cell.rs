//! A cell of a table: what people see, and the plain value that a spreadsheet gets.

use askama::Template;
use chrono::{DateTime, Utc};

use super::format;
use crate::{Result, time};

/// The colour of a badge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::web) enum Tone {
    Good,
    Neutral,
    Warning,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Neutral => "neutral",
            Self::Warning => "warning",
            Self::Bad => "bad",
        }
    }
}

#[derive(Debug, Clone, Default, Template)]
#[template(path = "view/cell.html")]
pub(in crate::web) struct Cell {
    text: String,
    detail: String,
    csv: Option<String>,
    href: Option<String>,
    tone: Option<Tone>,
    bar_percent: Option<f64>,
    markup: Option<String>,
    pub(super) class: &'static str,
}

impl Cell {
    pub fn text(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    /// A dash, and nothing in CSV.
    pub fn none() -> Self {
        Self::text(format::NONE).csv("").class("muted")
    }

    pub fn count(count: u64) -> Self {
        Self::text(format::count(count)).csv(count)
    }

    /// A rate or another figure of which three digits matter.
    pub fn number(number: f64) -> Self {
        Self::text(format::compact(number)).csv(format!("{number:.3}"))
    }

    pub fn rtt(rtt_ms: Option<f64>) -> Self {
        rtt_ms.map_or_else(Self::none, |ms| Self::text(format::rtt(rtt_ms)).csv(format!("{ms:.3}")))
    }

    /// A share from 0 to 1. One of nothing, which is not a number, is a dash.
    pub fn share(share: f64) -> Self {
        if share.is_finite() {
            Self::text(format::share(share)).csv(format!("{share:.6}"))
        } else {
            Self::none()
        }
    }

    /// A share with a bar beside it.
    pub fn bar(share: f64) -> Self {
        Self { bar_percent: share.is_finite().then(|| share.clamp(0.0, 1.0) * 100.0), ..Self::share(share) }
    }

    pub fn time(at: DateTime<Utc>) -> Self {
        Self::text(format::time(at)).csv(time::rfc3339(at.timestamp())).class("nowrap")
    }

    pub fn ago(at: DateTime<Utc>) -> Self {
        Self { text: format::ago(at), ..Self::time(at) }
    }

    pub fn badge(text: impl Into<String>, tone: Tone) -> Self {
        Self { tone: Some(tone), ..Self::text(text) }
    }

    /// Buttons or other HTML from a template. It is empty in CSV unless [`Self::csv`] says otherwise.
    pub fn markup(template: &impl Template) -> Result<Self> {
        Ok(Self { markup: Some(template.render().map_err(anyhow::Error::from)?), ..Self::default() })
    }

    pub fn link(self, href: impl Into<String>) -> Self {
        Self { href: Some(href.into()), ..self }
    }

    /// Quieter text after the main one.
    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: detail.into(), ..self }
    }

    /// The value in CSV, where that is not the text and its detail.
    pub fn csv(self, value: impl ToString) -> Self {
        Self { csv: Some(value.to_string()), ..self }
    }

    /// Classes for the `<td>`, such as `mono`, `muted`, `nowrap` or `wrap`.
    pub fn class(self, class: &'static str) -> Self {
        Self { class, ..self }
    }

    pub fn value(&self) -> String {
        match &self.csv {
            Some(value) => value.clone(),
            None if self.detail.is_empty() => self.text.clone(),
            None => format!("{} {}", self.text, self.detail),
        }
    }
}
