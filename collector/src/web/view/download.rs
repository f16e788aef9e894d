//! The headers of a file that a browser saves.

use axum::http::HeaderName;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::AppendHeaders;

const NOTE: HeaderName = HeaderName::from_static("catchment-note");
/// Proxies refuse long headers.
const MAX_NOTE_BYTES: usize = 500;

pub(in crate::web) fn csv_headers(name: &str) -> [(HeaderName, String); 2] {
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let disposition = format!("attachment; filename=\"catchment-{name}.csv\"");
    [(CONTENT_TYPE, "text/csv; charset=utf-8".into()), (CONTENT_DISPOSITION, disposition)]
}

/// An answer's notes, for a file that has no place for them.
pub(in crate::web) fn note_headers(notes: &[String]) -> AppendHeaders<Vec<(HeaderName, String)>> {
    let printable = |c: char| if c.is_ascii_graphic() || c == ' ' { c } else { '?' };
    let header = |note: &String| (NOTE, note.chars().take(MAX_NOTE_BYTES).map(printable).collect());
    AppendHeaders(notes.iter().map(header).collect())
}
