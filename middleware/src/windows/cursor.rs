//! A reader's place in every probe's ring.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use catchment_protocol::page::{Cursor, CursorError};
use ring::digest::{SHA256, digest};

/// As text: `TURN~KEY.BOOT_ID.SEQUENCE~…`, where a key stands for a probe's name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct StackCursor {
    /// The position in the list of the probe that comes first in the next page.
    pub(super) turn: usize,
    places: BTreeMap<String, Cursor>,
}

impl StackCursor {
    pub(super) fn place(&self, name: &str) -> Option<Cursor> {
        self.places.get(&key(name)).copied()
    }

    pub(super) fn set_place(&mut self, name: &str, place: Option<Cursor>) {
        self.places.extend(place.map(|place| (key(name), place)));
    }
}

/// Short and safe in a URL, whatever the name.
fn key(name: &str) -> String {
    hex::encode(&digest(&SHA256, name.as_bytes()).as_ref()[..8])
}

impl fmt::Display for StackCursor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.turn)?;
        self.places.iter().try_for_each(|(key, place)| write!(out, "~{key}.{place}"))
    }
}

impl FromStr for StackCursor {
    type Err = CursorError;

    fn from_str(text: &str) -> Result<Self, CursorError> {
        // A standalone server became a stack. Starting over is safe: readers store each window once.
        if text.parse::<Cursor>().is_ok() {
            return Ok(Self::default());
        }
        let mut parts = text.split('~');
        let turn = parts.next().and_then(|turn| turn.parse().ok()).ok_or(CursorError)?;
        let place = |part: &str| {
            let (key, place) = part.split_once('.').ok_or(CursorError)?;
            Ok((key.to_owned(), place.parse()?))
        };
        Ok(Self { turn, places: parts.map(place).collect::<Result<_, _>>()? })
    }
}

#[cfg(test)]
mod tests {
    use catchment_protocol::link::MAX_CURSOR_BYTES;
    use catchment_protocol::page::{BootId, MAX_SERVERS};

    use super::*;

    #[test]
    fn the_longest_cursor_fits_a_request_and_reads_back() {
        let mut cursor = StackCursor { turn: MAX_SERVERS, ..StackCursor::default() };
        for number in 0..MAX_SERVERS {
            let place = Cursor { boot_id: BootId([number as u8; 16]), sequence: u64::MAX };
            cursor.set_place(&format!("~.&é {number:100}"), Some(place));
        }
        assert!(cursor.to_string().len() <= MAX_CURSOR_BYTES);
        assert_eq!(cursor.to_string().parse(), Ok(cursor));
    }
}
