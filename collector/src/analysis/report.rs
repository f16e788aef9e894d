//! What every report can do: be JSON, be a table, and say how it differs from what was asked.

use serde::Serialize;
use utoipa::ToSchema;

use super::Figures;
use crate::sheet::{Cell, Columns, Sheet};

/// A report that is also a table.
pub(crate) trait Report: Serialize {
    /// What a reader of the table needs to know first.
    fn introduction(&self) -> String;
    fn sheet(&self) -> Sheet;
}

/// An answer with `notes`.
pub(crate) trait HasNotes {
    fn notes(&mut self) -> &mut Vec<String>;
}

/// An answer, and notes beside its own fields.
#[derive(Serialize, ToSchema)]
pub(crate) struct Noted<R: ToSchema> {
    #[serde(flatten)]
    pub report: R,
    /// In words, how the answer differs from what was asked, and what could not be judged.
    pub notes: Vec<String>,
}

impl<R: ToSchema> From<R> for Noted<R> {
    fn from(report: R) -> Self {
        Self { report, notes: Vec::new() }
    }
}

impl<R: ToSchema> HasNotes for Noted<R> {
    fn notes(&mut self) -> &mut Vec<String> {
        &mut self.notes
    }
}

impl<R: Report + ToSchema> Report for Noted<R> {
    fn introduction(&self) -> String {
        self.report.introduction() + &lines(&self.notes)
    }

    fn sheet(&self) -> Sheet {
        self.report.sheet()
    }
}

/// Notes as they follow a report's introduction.
pub(super) fn lines(notes: &[String]) -> String {
    notes.iter().flat_map(|note| ["\n".into(), note.replace(char::is_control, " ")]).collect()
}

impl<R> Columns<'_, R> {
    /// The weighted RTT and its coverage, under names that start with `prefix`.
    pub(super) fn rtt(self, prefix: &str, figures: impl Fn(&R) -> Figures) -> Self {
        self.add(&format!("{prefix}rtt_weighted_ms"), |row| Cell::rtt(figures(row).rtt_weighted_ms))
            .add(&format!("{prefix}rtt_coverage"), |row| Cell::share(figures(row).rtt_coverage))
    }
}
