//! A table in a card, with a link that downloads it.

use std::sync::{Arc, OnceLock};

use askama::Template;

use super::{Cell, format};
use crate::sheet::spreadsheet::{self, Reader};
use crate::traffic::MAX_LIMIT;

struct Column {
    name: String,
    is_number: bool,
}

/// Made by [`super::Page::table`].
#[derive(Template)]
#[template(path = "view/table.html")]
pub(in crate::web) struct Table {
    id: String,
    title: String,
    columns: Vec<Column>,
    rows: Vec<Vec<Cell>>,
    total: Vec<Cell>,
    /// How many rows there are, listed or not.
    out_of: usize,
    about: String,
    notes: Vec<String>,
    empty: String,
    more: Option<(String, String)>,
    csv_href: String,
    download: Option<Arc<OnceLock<Vec<u8>>>>,
}

impl Table {
    pub(super) fn new(
        id: &str,
        title: &str,
        columns: &[&str],
        csv_href: String,
        download: Option<Arc<OnceLock<Vec<u8>>>>,
    ) -> Self {
        let column = |name: &&str| Column {
            name: name.strip_prefix('#').unwrap_or(name).into(),
            is_number: name.starts_with('#'),
        };
        Self {
            id: id.into(),
            title: title.into(),
            columns: columns.iter().map(column).collect(),
            rows: Vec::new(),
            total: Vec::new(),
            out_of: 0,
            about: String::new(),
            notes: Vec::new(),
            empty: "Nothing in this range.".into(),
            more: None,
            csv_href,
            download,
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// A row under the others. CSV leaves it out, so that a column can be summed.
    pub fn total(self, cells: impl IntoIterator<Item = Cell>) -> Self {
        Self { total: cells.into_iter().collect(), ..self }
    }

    /// How many rows there would be without a limit. The page and the download each say what they lack.
    pub fn out_of(self, out_of: usize) -> Self {
        Self { out_of, ..self }
    }

    fn rows_left_out(&self) -> Option<String> {
        let [shown, all, most] =
            [self.rows.len(), self.out_of, MAX_LIMIT].map(|rows| format::count(rows as u64));
        let in_csv = if self.out_of > MAX_LIMIT { format!("only the first {most}") } else { "all".into() };
        (self.out_of > self.rows.len())
            .then(|| format!("{shown} of {all} rows are shown. The CSV has {in_csv}."))
    }

    /// A line under the title.
    pub fn about(self, about: impl Into<String>) -> Self {
        Self { about: about.into(), ..self }
    }

    /// An answer's notes, shown under the rows.
    pub fn notes(mut self, notes: &[String]) -> Self {
        self.notes.extend_from_slice(notes);
        self
    }

    /// What to say, and to do next, when there are no rows.
    pub fn empty(self, empty: impl Into<String>) -> Self {
        Self { empty: empty.into(), ..self }
    }

    /// A link beside the title.
    pub fn more(self, label: &str, href: impl Into<String>) -> Self {
        Self { more: Some((label.into(), href.into())), ..self }
    }

    /// If this table was asked for as CSV, hands that to its page, and no rows need to be printed.
    fn hand_over(&self) -> bool {
        let Some(download) = &self.download else { return false };
        let header = self.columns.iter().map(|column| column.name.clone()).collect();
        let rows = self.rows.iter().map(|row| row.iter().map(Cell::for_csv).collect());
        let cut = (self.out_of > self.rows.len()).then(|| {
            vec![format!(
                "Cut off after {} rows. Narrow the range or the filters for the rest.",
                self.rows.len()
            )]
        });
        download.get_or_init(|| {
            spreadsheet::write(Reader::Spreadsheet, [header].into_iter().chain(rows).chain(cut))
        });
        true
    }

    fn is_number(&self, position: &usize) -> bool {
        self.columns.get(*position).is_some_and(|column| column.is_number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_that_is_too_long_for_its_download_says_so_on_the_page_and_in_the_file() {
        let table = |download| {
            let mut table = Table::new("id", "Title", &["#Queries"], String::new(), download);
            table.row([Cell::count(7)]);
            table.out_of(MAX_LIMIT + 1).render().unwrap()
        };
        assert!(table(None).contains("1 of 100,001 rows are shown. The CSV has only the first 100,000."));
        let file = Arc::new(OnceLock::new());
        table(Some(file.clone()));
        assert!(file.get().unwrap().starts_with("\u{feff}Queries\r\n7\r\nCut off after 1 rows".as_bytes()));
    }
}
