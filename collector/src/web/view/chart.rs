//! A chart over time in a card. `assets/chart.js` draws it.

use askama::Template;
use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::web) enum Unit {
    PerSecond,
    Milliseconds,
    /// From 0 to 1.
    Share,
}

#[derive(Debug, Serialize)]
struct Series {
    name: String,
    values: Vec<Option<f64>>,
}

#[derive(Debug, Serialize, Template)]
#[template(path = "view/chart.html")]
pub(in crate::web) struct Chart {
    title: String,
    unit: Unit,
    stacked: bool,
    times: Vec<i64>,
    series: Vec<Series>,
    gaps: Vec<bool>,
    #[serde(skip)]
    notes: Vec<String>,
    #[serde(skip)]
    empty: String,
}

impl Chart {
    /// `times` are the starts of the steps, in Unix seconds and in order.
    pub fn new(title: &str, unit: Unit, times: Vec<i64>) -> Self {
        let empty = "Nothing in this range.".into();
        Self {
            title: title.into(),
            unit,
            stacked: false,
            times,
            series: Vec::new(),
            gaps: Vec::new(),
            notes: Vec::new(),
            empty,
        }
    }

    /// Adds a line with one value for each time. `None` is drawn as a gap.
    pub fn series(&mut self, name: impl Into<String>, values: impl IntoIterator<Item = Option<f64>>) {
        let rounded = values.into_iter().map(|value| value.map(|value| (value * 1e4).round() / 1e4));
        self.series.push(Series { name: name.into(), values: rounded.collect() });
    }

    /// Draws the series as areas on top of each other.
    pub fn stacked(self) -> Self {
        Self { stacked: true, ..self }
    }

    /// Hatches each step that is marked, as one whose figures are incomplete.
    pub fn gaps(self, gaps: Vec<bool>) -> Self {
        Self { gaps, ..self }
    }

    pub fn notes(self, notes: &[String]) -> Self {
        Self { notes: notes.to_vec(), ..self }
    }

    /// What to say when there is nothing to draw.
    pub fn empty(self, empty: impl Into<String>) -> Self {
        Self { empty: empty.into(), ..self }
    }

    fn has_values(&self) -> bool {
        self.series.iter().any(|series| series.values.iter().any(Option::is_some))
    }

    fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}
