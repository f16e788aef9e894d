//! CSV that is safe to open in a spreadsheet. All CSV is written here.

use std::borrow::Cow;
use std::io::{self, Write};

/// Without it, Excel reads UTF-8 as a local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Who reads a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reader {
    /// It needs a byte-order mark, and gets the line ends of RFC 4180.
    Spreadsheet,
    /// The next command in a pipe, which would take either for data.
    Script,
}

pub(crate) struct Csv<W: Write>(csv::Writer<W>);

impl<W: Write> Csv<W> {
    pub fn new(mut out: W, reader: Reader) -> io::Result<Self> {
        let (mark, line_end) = match reader {
            Reader::Spreadsheet => (BYTE_ORDER_MARK, csv::Terminator::CRLF),
            Reader::Script => ("", csv::Terminator::Any(b'\n')),
        };
        out.write_all(mark.as_bytes())?;
        Ok(Self(csv::WriterBuilder::new().flexible(true).terminator(line_end).from_writer(out)))
    }

    pub fn row(&mut self, values: impl IntoIterator<Item = impl AsRef<str>>) -> csv::Result<()> {
        for value in values {
            self.0.write_field(inert(value.as_ref()).as_bytes())?;
        }
        self.0.write_record(None::<&[u8]>)
    }

    pub fn finish(self) -> io::Result<W> {
        self.0.into_inner().map_err(csv::IntoInnerError::into_error)
    }
}

/// A whole file in memory.
pub(crate) fn write(reader: Reader, rows: impl IntoIterator<Item = Vec<String>>) -> Vec<u8> {
    let written = || -> csv::Result<_> {
        let mut csv = Csv::new(Vec::new(), reader)?;
        rows.into_iter().try_for_each(|row| csv.row(row))?;
        Ok(csv.finish()?)
    };
    written().expect("memory takes any record")
}

/// Adds a last row to a file for a spreadsheet.
pub(crate) fn append_note(file: &mut Vec<u8>, note: &str) {
    file.extend(&write(Reader::Spreadsheet, [vec![note.into()]])[BYTE_ORDER_MARK.len()..]);
}

/// What starts a formula, in ASCII and at full width.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Puts an apostrophe before whatever a spreadsheet would run. Some locales split on `;` or a tab
/// whatever the quotes, so a cell can start after those too.
fn inert(text: &str) -> Cow<'_, str> {
    let pieces = || text.split_inclusive([';', '\t', '\r', '\n']);
    let is_formula = |piece: &str| {
        piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(FORMULA_STARTS)
    };
    if !pieces().any(is_formula) || text.parse::<f64>().is_ok_and(f64::is_finite) {
        return text.into();
    }
    pieces().flat_map(|piece| [if is_formula(piece) { "'" } else { "" }, piece]).collect()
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
