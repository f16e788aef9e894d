//! CSV that is safe to open in a spreadsheet.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};

/// Without it, Excel reads UTF-8 as a local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
/// What starts a formula, in ASCII and at full width.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

pub fn write(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<u8> {
    let mut writer = csv::WriterBuilder::new()
        .flexible(true)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::from(BYTE_ORDER_MARK));
    for row in rows {
        writer.write_record(row.iter().map(|value| defuse(value))).expect("memory takes any record");
    }
    writer.into_inner().expect("memory needs no flushing")
}

pub fn download(name: &str, csv: Vec<u8>) -> Response {
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let disposition = format!("attachment; filename=\"catchment-{name}.csv\"");
    ([(CONTENT_TYPE, "text/csv; charset=utf-8".into()), (CONTENT_DISPOSITION, disposition)], csv)
        .into_response()
}

/// Puts an apostrophe before whatever a spreadsheet would run. Some locales split on `;` or a tab
/// whatever the quotes, so a cell can start after those too.
fn defuse(value: &str) -> String {
    if value.parse::<f64>().is_ok_and(f64::is_finite) {
        return value.into();
    }
    let pieces = value.split_inclusive([';', '\t', '\r', '\n']);
    let runs = |piece: &str| {
        piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(FORMULA_STARTS)
    };
    pieces.flat_map(|piece| [if runs(piece) { "'" } else { "" }, piece]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_become_text_and_numbers_stay_numbers() {
        let values = ["=1+1", " @SUM(A1)", "-1+2", "a;=b", "\t=1", "-1", "-0.5", "a-b"];
        assert_eq!(
            values.map(defuse),
            ["'=1+1", "' @SUM(A1)", "'-1+2", "a;'=b", "\t'=1", "-1", "-0.5", "a-b"]
        );
    }
}
