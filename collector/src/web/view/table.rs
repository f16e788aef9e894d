//! A table in a card, with a link that downloads it.

use std::sync::{Arc, OnceLock};

use askama::Template;

use super::{Cell, spreadsheet};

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
    about: String,
    notes: Vec<String>,
    empty: String,
    more: Option<(String, String)>,
    csv_href: Option<String>,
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
            about: String::new(),
            notes: Vec::new(),
            empty: "Nothing in this range.".into(),
            more: None,
            csv_href: Some(csv_href),
            download,
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push(cells.into_iter().collect());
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
        let rows = self.rows.iter().map(|row| row.iter().map(Cell::value).collect());
        download.get_or_init(|| spreadsheet::write([header].into_iter().chain(rows)));
        true
    }

    fn is_number(&self, position: &usize) -> bool {
        self.columns.get(*position).is_some_and(|column| column.is_number)
    }
}
