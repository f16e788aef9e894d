//! A report as a plain table, for the terminal and for CSV.

use std::borrow::Cow;

use serde::Serialize;

use super::Figures;

/// A report that is also a table.
pub(crate) trait Report: Serialize {
    /// What a reader of the table needs to know first.
    fn introduction(&self) -> String;
    fn sheet(&self) -> Sheet;
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Cell {
    Text(String),
    Whole(i128),
    Milliseconds(Option<f64>),
    /// From 0 to 1.
    Share(f64),
}

impl Cell {
    pub fn text(text: Option<impl ToString>) -> Self {
        Self::Text(text.map(|text| text.to_string()).unwrap_or_default())
    }

    pub fn whole(number: impl TryInto<i128>) -> Self {
        Self::Whole(number.try_into().unwrap_or_default())
    }

    fn for_csv(&self) -> String {
        match self {
            Self::Text(text) => inert(text).into(),
            Self::Whole(number) => number.to_string(),
            Self::Milliseconds(ms) => ms.map(|ms| format!("{ms:.3}")).unwrap_or_default(),
            Self::Share(share) => format!("{share:.6}"),
        }
    }

    fn for_terminal(&self) -> String {
        match self {
            Self::Text(text) if text.is_empty() => "-".into(),
            Self::Text(text) => text.replace(char::is_control, " "),
            Self::Whole(number) => number.to_string(),
            Self::Milliseconds(ms) => ms.map_or("-".into(), |ms| format!("{ms:.1}")),
            Self::Share(share) => format!("{:.1}%", share * 100.0),
        }
    }
}

/// What starts a formula, in ASCII and at full width.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Puts an apostrophe before whatever a spreadsheet would run. Some locales split on `;` or a tab
/// whatever the quotes, so a cell can start after those too.
pub(crate) fn inert(text: &str) -> Cow<'_, str> {
    let pieces = || text.split_inclusive([';', '\t', '\r', '\n']);
    let is_formula = |piece: &str| {
        piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(FORMULA_STARTS)
    };
    if !pieces().any(is_formula) || text.parse::<f64>().is_ok_and(f64::is_finite) {
        return text.into();
    }
    pieces().flat_map(|piece| [if is_formula(piece) { "'" } else { "" }, piece]).collect()
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Sheet {
    columns: Vec<(String, Vec<Cell>)>,
}

/// Makes a [`Sheet`] from rows, a column at a time.
pub(crate) struct Columns<'a, R> {
    rows: &'a [R],
    sheet: Sheet,
}

impl<'a, R> Columns<'a, R> {
    pub fn of(rows: &'a [R]) -> Self {
        Self { rows, sheet: Sheet::default() }
    }

    pub fn add(mut self, name: &str, cell: impl Fn(&R) -> Cell) -> Self {
        self.sheet.columns.push((name.into(), self.rows.iter().map(cell).collect()));
        self
    }

    /// The weighted RTT and its coverage, under names that start with `prefix`.
    pub fn rtt(self, prefix: &str, figures: impl Fn(&R) -> Figures) -> Self {
        self.add(&format!("{prefix}rtt_weighted_ms"), |row| Cell::Milliseconds(figures(row).rtt_weighted_ms))
            .add(&format!("{prefix}rtt_coverage"), |row| Cell::Share(figures(row).rtt_coverage))
    }

    pub fn done(self) -> Sheet {
        self.sheet
    }
}

impl Sheet {
    fn row_count(&self) -> usize {
        self.columns.first().map_or(0, |(_, cells)| cells.len())
    }

    pub fn to_csv(&self) -> anyhow::Result<Vec<u8>> {
        let mut out = csv::Writer::from_writer(Vec::new());
        out.write_record(self.columns.iter().map(|(name, _)| inert(name).into_owned()))?;
        for row in 0..self.row_count() {
            out.write_record(self.columns.iter().map(|(_, cells)| cells[row].for_csv()))?;
        }
        Ok(out.into_inner()?)
    }

    /// Aligned columns, with numbers to the right.
    pub fn to_text(&self) -> String {
        if self.row_count() == 0 {
            return "Nothing to list.\n".into();
        }
        let mut lines = vec![String::new(); self.row_count() + 1];
        for (name, cells) in &self.columns {
            let texts: Vec<_> =
                [name.clone()].into_iter().chain(cells.iter().map(Cell::for_terminal)).collect();
            let width = texts.iter().map(|text| text.chars().count()).max().unwrap_or(0).min(u16::MAX.into());
            let is_text = cells.iter().all(|cell| matches!(cell, Cell::Text(_)));
            for (line, text) in lines.iter_mut().zip(texts) {
                *line += &if is_text { format!("{text:<width$}  ") } else { format!("{text:>width$}  ") };
            }
        }
        lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_become_text_and_numbers_stay_numbers() {
        let values = ["=1+1", " @SUM(A1)", "-1+2", "a;=b", "\t=1", "\u{a0}＝1", "-1", "-0.5", "a-b"];
        assert_eq!(
            values.map(inert),
            ["'=1+1", "' @SUM(A1)", "'-1+2", "a;'=b", "\t'=1", "'\u{a0}＝1", "-1", "-0.5", "a-b"]
        );
    }
}
