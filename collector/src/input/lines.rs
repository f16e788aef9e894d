//! Numbered lines of bounded length, whichever way they end.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};

use anyhow::ensure;

/// The longest line, and the longest row of several lines.
pub(super) const MAX_LINE_BYTES: usize = 1 << 20;
/// How many lines are read ahead to tell a file's layout.
const HEAD_LINES: usize = 200;

#[derive(Default)]
pub(crate) struct Line {
    pub number: u64,
    pub text: String,
}

pub(crate) struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    /// The first lines, as far as they have not been handed out.
    pub(super) head: VecDeque<Line>,
    line: Line,
    lines_read: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// `text` is UTF-8.
    pub fn new(text: impl Read + 'a) -> anyhow::Result<Self> {
        let mut lines = Self {
            input: BufReader::new(Box::new(text)),
            head: VecDeque::new(),
            line: Line::default(),
            lines_read: 0,
            after_carriage_return: false,
        };
        let mut bytes = 0;
        while lines.head.len() < HEAD_LINES && bytes < MAX_LINE_BYTES && lines.read()? {
            bytes += lines.line.text.len();
            lines.head.push_back(std::mem::take(&mut lines.line));
        }
        Ok(lines)
    }

    /// The next line, without its end.
    pub fn next(&mut self) -> anyhow::Result<Option<&Line>> {
        match self.head.pop_front() {
            Some(line) => self.line = line,
            None if self.read()? => {}
            None => return Ok(None),
        }
        Ok(Some(&self.line))
    }

    fn read(&mut self) -> anyhow::Result<bool> {
        if std::mem::take(&mut self.after_carriage_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        if self.input.fill_buf()?.is_empty() {
            return Ok(false);
        }
        self.lines_read += 1;
        let (number, mut bytes) = (self.lines_read, std::mem::take(&mut self.line.text).into_bytes());
        bytes.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            let end = memchr::memchr3(b'\n', b'\r', 0, buffer);
            let (length, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            ensure!(ending != Some(0), "line {number} is not text; unpack the file, or save it as CSV");
            bytes.extend_from_slice(&buffer[..length]);
            ensure!(
                bytes.len() <= MAX_LINE_BYTES,
                "line {number} is longer than {} MiB; check that it is the right file",
                MAX_LINE_BYTES >> 20
            );
            self.input.consume(length + usize::from(ending.is_some()));
            if ending.is_some() || length == 0 {
                self.after_carriage_return = ending == Some(b'\r');
                self.line = Line { number, text: String::from_utf8(bytes)? };
                return Ok(true);
            }
        }
    }
}
