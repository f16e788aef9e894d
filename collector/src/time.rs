//! Times as Unix seconds, and as people write them.

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, SecondsFormat, Utc};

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

/// The range of a length such as `24h` that ends at `to`, or else with the minute of `now`.
pub(crate) fn last(length: &str, from: Option<i64>, to: Option<i64>, now: i64) -> Result<(i64, i64), String> {
    if from.is_some() {
        return Err("cannot go with from; leave one of them out".into());
    }
    let to = to.unwrap_or(ceil(now, MINUTE_S));
    Ok((to - length_s(length)?, to))
}

pub(crate) fn length_s(text: &str) -> Result<i64, String> {
    let units = [('m', MINUTE_S), ('h', HOUR_S), ('d', DAY_S)];
    let length = units.into_iter().find_map(|(unit, unit_s)| {
        Some(i64::from(text.trim().strip_suffix(unit)?.trim().parse::<u16>().ok()?) * unit_s)
    });
    length.ok_or_else(|| "write minutes, hours or days, such as 30m, 6h or 7d".into())
}

/// The start and end of a UTC day or month: `today`, `yesterday`, `this-month`, `last-month`, or its date.
pub(crate) fn period(text: &str, now: i64) -> Result<(i64, i64), String> {
    let start = |date: NaiveDate| date.and_time(Default::default()).and_utc().timestamp();
    let day = |start: i64| (start, start + DAY_S);
    let month = |first: NaiveDate| Some((start(first), start(first.checked_add_months(Months::new(1))?)));
    let this_month = date_time(now).date_naive().with_day(1);
    let period = match text.trim().to_ascii_lowercase().as_str() {
        "today" => Some(day(floor(now, DAY_S))),
        "yesterday" => Some(day(floor(now, DAY_S) - DAY_S)),
        "this-month" => this_month.and_then(month),
        "last-month" => this_month.and_then(|first| month(first.checked_sub_months(Months::new(1))?)),
        date => date.parse().ok().map(start).map(day).or_else(|| month(format!("{date}-01").parse().ok()?)),
    };
    period.ok_or_else(|| {
        format!("{text:?} is not today, yesterday, this-month, last-month, or a month or day such as 2026-04")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_a_whole_day_or_month() {
        let now = parse("2028-01-01T07:00:00Z").unwrap();
        for (text, from, to) in [
            ("Yesterday", "2027-12-31", "2028-01-01"),
            ("last-month", "2027-12-01", "2028-01-01"),
            ("2028-02", "2028-02-01", "2028-03-01"),
            ("2028-02-29", "2028-02-29", "2028-03-01"),
        ] {
            assert_eq!(period(text, now), Ok((parse(from).unwrap(), parse(to).unwrap())));
        }
        assert!(["2028-13", "2027-02-29", "2028", ""].iter().all(|text| period(text, now).is_err()));
    }

    #[test]
    fn a_time_is_read_however_it_is_written() {
        let forms = ["2026-01-01T00:00:00Z", "2026-01-01T02:00:00 02:00", "2026-01-01 00:00", " 2026-01-01"];
        assert_eq!(forms.map(parse), [const { Ok(1_767_225_600) }; 4]);
        assert!(parse("01/02/2026").is_err());
    }
}
