//! CSV as a file that a browser saves.

use axum::http::HeaderName;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};

pub(in crate::web) fn csv_headers(name: &str) -> [(HeaderName, String); 2] {
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let disposition = format!("attachment; filename=\"catchment-{name}.csv\"");
    [(CONTENT_TYPE, "text/csv; charset=utf-8".into()), (CONTENT_DISPOSITION, disposition)]
}
