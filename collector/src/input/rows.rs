//! CSV as people save it: with any usual delimiter, a title, comments, and empty rows and columns.

use anyhow::{anyhow, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::lines::{Line, Lines, MAX_LINE_BYTES};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How much of a wrong value an error quotes.
const QUOTED_CHARS: usize = 40;

#[derive(Clone, Default)]
pub(crate) struct Row {
    /// The line on which it starts.
    pub line: u64,
    text: String,
    ends: Vec<usize>,
}

impl Row {
    /// A field without padding. Beyond the row's end it is empty.
    pub fn get(&self, column: usize) -> &str {
        let start = column.checked_sub(1).and_then(|before| self.ends.get(before)).copied().unwrap_or(0);
        let field = self.ends.get(column).and_then(|&end| self.text.get(start..end)).unwrap_or_default();
        // A quote after padding is not a quote to the parser.
        field.trim().trim_matches('"').trim()
    }

    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// The fields that are not empty, with their columns.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        (0..self.width()).map(|column| (column, self.get(column))).filter(|(_, field)| !field.is_empty())
    }

    /// The column of the first of these headings that the row has.
    pub fn column_named(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| {
            let is_named = |field: &str| field.replace([' ', '-'], "_").eq_ignore_ascii_case(name);
            self.filled().find(|(_, field)| is_named(field)).map(|(column, _)| column)
        })
    }

    /// A field's value, or an error that says what it should be.
    pub fn parse<'a, T>(
        &'a self,
        column: usize,
        expected: &str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> anyhow::Result<T> {
        parse(self.get(column)).ok_or_else(|| {
            let value: String = self.get(column).chars().take(QUOTED_CHARS).collect();
            anyhow!("line {}, column {}: {value:?} is not {expected}", self.line, column + 1)
        })
    }

    fn is_data(&self) -> bool {
        !self.text.is_empty() && self.filled().next().is_some_and(|(_, first)| !first.starts_with('#'))
    }
}

/// Makes rows of lines.
struct Parser {
    reader: Reader,
    row: Row,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// How much of `bytes` and `ends` an unfinished row fills, and how long its lines were.
    open: Option<(usize, usize, usize)>,
}

impl Parser {
    fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, row: Row::default(), bytes: Vec::new(), ends: Vec::new(), open: None }
    }

    /// Whether this line ends a row that has data.
    fn feed(&mut self, line: &Line) -> anyhow::Result<bool> {
        if self.open.is_none() {
            if line.text.is_empty() || line.text.starts_with('#') || line.text.starts_with("sep=") {
                return Ok(false);
            }
            self.row.line = line.number;
        }
        let (mut bytes, mut ends, mut length) = self.open.take().unwrap_or_default();
        ensure!(length <= MAX_LINE_BYTES, "line {} opens a quote that is not closed", self.row.line);
        length += line.text.len() + 1;
        // With this much room, the parser stops only at the end of the row or of the line.
        self.bytes.resize(self.bytes.len().max(length + 1), 0);
        self.ends.resize(self.ends.len().max(length + 1), 0);
        for input in [line.text.as_bytes(), b"\n"].into_iter().filter(|input| !input.is_empty()) {
            let (result, _, new_bytes, new_ends) =
                self.reader.read_record(input, &mut self.bytes[bytes..], &mut self.ends[ends..]);
            (bytes, ends) = (bytes + new_bytes, ends + new_ends);
            if result == ReadRecordResult::Record {
                str::from_utf8(&self.bytes[..bytes])?.clone_into(&mut self.row.text);
                self.ends[..ends].clone_into(&mut self.row.ends);
                return Ok(self.row.is_data());
            }
        }
        self.open = Some((bytes, ends, length));
        Ok(false)
    }
}

pub(crate) struct Rows<'a> {
    lines: Lines<'a>,
    delimiter: u8,
    parser: Parser,
}

impl<'a> Rows<'a> {
    pub fn new(lines: Lines<'a>) -> Self {
        Self { lines, delimiter: b',', parser: Parser::new(b',') }
    }

    /// The lines that have not been read, for a file that turns out to be no CSV.
    pub fn into_lines(self) -> Lines<'a> {
        self.lines
    }

    /// Looks among the first lines for a row that is recognised under some delimiter, and takes that delimiter.
    pub fn find<T>(&mut self, recognise: impl Fn(&Row) -> Option<T>) -> Option<(u64, T)> {
        let (delimiter, found) = self.lines.head.iter().find_map(|line| {
            let mut delimiters = DELIMITERS;
            delimiters.sort_by_cached_key(|&each| line.text.find(char::from(each)).unwrap_or(usize::MAX));
            let mut used = delimiters.into_iter().filter(|&each| line.text.contains(char::from(each)));
            used.find_map(|delimiter| {
                let mut parser = Parser::new(delimiter);
                // A quote that is still open ends with the line.
                let quote = Line { number: line.number, text: "\"".into() };
                let is_row =
                    parser.feed(line).ok()? || (parser.open.is_some() && parser.feed(&quote).ok()?);
                Some((delimiter, (line.number, recognise(is_row.then_some(&parser.row)?)?)))
            })
        })?;
        (self.delimiter, self.parser) = (delimiter, Parser::new(delimiter));
        Some(found)
    }

    /// The rows among the first lines. They stay to be read.
    pub fn sample(&self) -> Vec<Row> {
        let mut parser = Parser::new(self.delimiter);
        let rows = self.lines.head.iter().map(|line| parser.feed(line).ok()?.then(|| parser.row.clone()));
        rows.flatten().collect()
    }

    /// Passes over the lines before one that `find` gave, or before the one after it.
    pub fn skip_to(&mut self, line: u64) {
        self.lines.head.retain(|kept| kept.number >= line);
    }

    pub fn next(&mut self) -> anyhow::Result<Option<&Row>> {
        while let Some(line) = self.lines.next()? {
            if self.parser.feed(line)? {
                return Ok(Some(&self.parser.row));
            }
        }
        ensure!(self.parser.open.is_none(), "line {} opens a quote that is not closed", self.parser.row.line);
        Ok(None)
    }
}
