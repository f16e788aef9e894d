//! Reading the data files that operators bring, in bounded memory: unpacked, as lines, and as CSV rows.

mod lines;
mod rows;
mod unpack;

pub(crate) use lines::Lines;
pub(crate) use rows::{Row, Rows};
pub(crate) use unpack::unpacked;

/// Reads `13335` or `AS13335`.
pub(crate) fn parse_asn(text: &str) -> Option<u32> {
    let prefixed = text.split_at_checked(2).filter(|(prefix, _)| prefix.eq_ignore_ascii_case("AS"));
    parse_whole(prefixed.map_or(text, |(_, number)| number.trim_start()))
}

/// A data frame with a gap in a column writes that column's whole numbers as `297.0`.
pub(crate) fn parse_whole(text: &str) -> Option<u32> {
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}

#[cfg(test)]
mod tests;
