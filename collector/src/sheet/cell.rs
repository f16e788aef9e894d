//! A cell of a table: one value, as a page, the terminal and a spreadsheet each show it.

use askama::Template;
use chrono::{DateTime, Utc};

use super::format;
use crate::{Result, time};

/// The colour of a badge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tone {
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

#[derive(Debug, Clone, Default)]
enum Value {
    #[default]
    Missing,
    Text(String),
    Whole(i128),
    /// A rate or another figure of which three digits matter.
    Number(f64),
    Milliseconds(f64),
    /// From 0 to 1.
    Share(f64),
}

#[derive(Debug, Clone, Default, Template)]
#[template(path = "view/cell.html")]
pub(crate) struct Cell {
    value: Value,
    detail: String,
    csv: Option<String>,
    href: Option<String>,
    tone: Option<Tone>,
    bar_percent: Option<f64>,
    markup: Option<String>,
    pub class: &'static str,
}

impl askama::filters::HtmlSafe for Cell {}

impl Cell {
    fn of(value: Value) -> Self {
        Self { value, ..Self::default() }
    }

    pub fn text(text: impl Into<String>) -> Self {
        Self::of(Value::Text(text.into()))
    }

    /// A dash, and nothing in CSV.
    pub fn none() -> Self {
        Self::of(Value::Missing).class("muted")
    }

    pub fn optional(text: Option<impl Into<String>>) -> Self {
        text.map_or_else(Self::none, Self::text)
    }

    pub fn count(count: u64) -> Self {
        Self::whole(count)
    }

    pub fn whole(number: impl TryInto<i128>) -> Self {
        Self::of(Value::Whole(number.try_into().unwrap_or_default()))
    }

    /// A rate or another figure of which three digits matter.
    pub fn number(number: f64) -> Self {
        Self::of(Value::Number(number))
    }

    pub fn rtt(rtt_ms: Option<f64>) -> Self {
        rtt_ms.map_or_else(Self::none, |ms| Self::of(Value::Milliseconds(ms)))
    }

    /// A share from 0 to 1. One of nothing, which is not a number, is a dash.
    pub fn share(share: f64) -> Self {
        if share.is_finite() { Self::of(Value::Share(share)) } else { Self::none() }
    }

    /// A share with a bar beside it.
    pub fn bar(share: f64) -> Self {
        Self { bar_percent: share.is_finite().then(|| share.clamp(0.0, 1.0) * 100.0), ..Self::share(share) }
    }

    pub fn time(at: DateTime<Utc>) -> Self {
        Self::text(format::time(at)).csv(time::rfc3339(at.timestamp())).class("nowrap")
    }

    pub fn ago(at: DateTime<Utc>) -> Self {
        Self { value: Value::Text(format::ago(at)), ..Self::time(at) }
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

    pub(super) fn is_number(&self) -> bool {
        !matches!(self.value, Value::Missing | Value::Text(_))
    }

    /// The value as a page shows it.
    fn shown(&self) -> String {
        match &self.value {
            Value::Missing => format::NONE.into(),
            Value::Text(text) => text.clone(),
            Value::Whole(whole) => u64::try_from(*whole).map_or_else(|_| whole.to_string(), format::count),
            Value::Number(number) => format::compact(*number),
            Value::Milliseconds(ms) => format::rtt(Some(*ms)),
            Value::Share(share) => format::share(*share),
        }
    }

    pub fn for_csv(&self) -> String {
        if let Some(value) = &self.csv {
            return value.clone();
        }
        match &self.value {
            Value::Missing => String::new(),
            Value::Text(text) if self.detail.is_empty() => text.clone(),
            Value::Text(text) => format!("{text} {}", self.detail),
            Value::Whole(whole) => whole.to_string(),
            Value::Number(number) | Value::Milliseconds(number) => format!("{number:.3}"),
            Value::Share(share) => format!("{share:.6}"),
        }
    }

    /// The unit is in the column's name, so that `sort` and `awk` can read the numbers.
    pub(super) fn for_terminal(&self) -> String {
        match self.value {
            Value::Milliseconds(ms) if ms >= 1.0 => format!("{ms:.1}"),
            Value::Share(share) => format!("{:.1}%", share * 100.0),
            _ => match self.for_csv() {
                text if text.is_empty() => "-".into(),
                text => text.replace(char::is_control, " "),
            },
        }
    }
}
