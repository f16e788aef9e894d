//! Times as Unix seconds, and as people write them.

use chrono::{DateTime, NaiveDate, NaiveDateTime, SecondsFormat, Utc};

pub const MINUTE_S: i64 = 60;
pub const HOUR_S: i64 = 3_600;
pub const DAY_S: i64 = 86_400;

pub fn now() -> i64 {
    Utc::now().timestamp()
}

pub fn floor(time: i64, step_s: i64) -> i64 {
    time - time.rem_euclid(step_s)
}

pub fn ceil(time: i64, step_s: i64) -> i64 {
    floor(time + step_s - 1, step_s)
}

pub fn date_time(time: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(time, 0).unwrap_or_default()
}

pub fn rfc3339(time: i64) -> String {
    date_time(time).to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// `90 s`, `12 min`, `3 h` or `2 days`.
pub(crate) fn duration_text(seconds: i64) -> String {
    let units = [(DAY_S, "days"), (HOUR_S, "h"), (MINUTE_S, "min")];
    let (unit_s, unit) = units.into_iter().find(|(unit_s, _)| seconds >= 2 * unit_s).unwrap_or((1, "s"));
    format!("{} {unit}", seconds / unit_s)
}

/// Reads RFC 3339, or a date with or without a time of day, which is then UTC.
pub fn parse(text: &str) -> Result<i64, String> {
    let text = text.trim();
    // An unescaped `+` in a URL arrives as a space.
    let with_plus = text.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"));
    let zoned = [Some(text), with_plus.as_deref()].into_iter().flatten().map(DateTime::parse_from_rfc3339);
    let formats = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M"];
    let plain = formats.iter().filter_map(|format| NaiveDateTime::parse_from_str(text, format).ok());
    let midnight = text.parse::<NaiveDate>().ok().and_then(|date| date.and_hms_opt(0, 0, 0));
    let mut times = zoned
        .flatten()
        .map(|time| time.timestamp())
        .chain(plain.chain(midnight).map(|time| time.and_utc().timestamp()));
    times.next().ok_or_else(|| format!("{text:?} is not an RFC 3339 time such as 2026-04-01T17:30:00Z"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_however_it_is_written() {
        let forms = ["2026-01-01T00:00:00Z", "2026-01-01T02:00:00 02:00", "2026-01-01 00:00", " 2026-01-01"];
        assert_eq!(forms.map(parse), [const { Ok(1_767_225_600) }; 4]);
        assert!(parse("01/02/2026").is_err());
    }
}
