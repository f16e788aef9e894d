//! Tables and their cells, as pages, the terminal and spreadsheets show them.

mod cell;
pub(crate) mod format;
pub(crate) mod spreadsheet;

pub(crate) use self::cell::{Cell, Tone};
use self::spreadsheet::Reader;

/// A table for the terminal and for CSV.
#[derive(Debug, Clone, Default)]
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

    pub fn done(self) -> Sheet {
        self.sheet
    }
}

impl Sheet {
    fn row_count(&self) -> usize {
        self.columns.first().map_or(0, |(_, cells)| cells.len())
    }

    pub fn to_csv(&self, reader: Reader) -> Vec<u8> {
        let header = self.columns.iter().map(|(name, _)| name.clone()).collect();
        let row = |row: usize| self.columns.iter().map(|(_, cells)| cells[row].for_csv()).collect();
        spreadsheet::write(reader, [header].into_iter().chain((0..self.row_count()).map(row)))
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
            let is_text = !cells.iter().any(Cell::is_number);
            for (line, text) in lines.iter_mut().zip(texts) {
                *line += &if is_text { format!("{text:<width$}  ") } else { format!("{text:>width$}  ") };
            }
        }
        lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect()
    }
}
