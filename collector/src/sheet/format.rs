//! Numbers and times as people read them.

use chrono::{DateTime, Utc};

use crate::enrich::Country;
use crate::time::{DAY_S, HOUR_S, MINUTE_S, date_time};

/// What stands for a figure that does not exist.
pub const NONE: &str = "–";

/// `1,234,567`.
pub fn count(number: u64) -> String {
    crate::thousands(number)
}

/// About three digits: `0.25`, `12.3`, `1,234`, `45.6k`, `1.23M`.
pub fn compact(number: f64) -> String {
    let units = [(999.5e9, 1e12, "T"), (999.5e6, 1e9, "G"), (999.5e3, 1e6, "M"), (9_999.5, 1e3, "k")];
    let (_, scale, unit) =
        units.into_iter().find(|(least, ..)| number.abs() >= *least).unwrap_or((0.0, 1.0, ""));
    match number / scale {
        0.0 => "0".into(),
        scaled if scaled >= 99.95 => format!("{}{unit}", count(scaled.round() as u64)),
        scaled if scaled.abs() >= 9.995 => format!("{scaled:.1}{unit}"),
        scaled if (0.0..0.005).contains(&scaled) => "<0.01".into(),
        scaled => format!("{scaled:.2}{unit}"),
    }
}

/// `512 B`, `45.6 kB` or `1.23 GB`.
pub fn bytes(bytes: u64) -> String {
    let text = if bytes < 10_000 { count(bytes) } else { compact(bytes as f64) };
    let (number, prefix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    format!("{number} {prefix}B")
}

/// `45 µs`, `12.3 ms`, `123 ms`, or a dash.
pub fn rtt(rtt_ms: Option<f64>) -> String {
    match rtt_ms {
        None => NONE.into(),
        Some(ms) if ms.abs() < 0.9995 => format!("{:.0} µs", ms * 1e3),
        Some(ms) if ms.abs() < 99.95 => format!("{ms:.1} ms"),
        Some(ms) => format!("{ms:.0} ms"),
    }
}

/// A share from 0 to 1 as `12.3%`. Only none and all are shown as 0% and 100%.
pub fn share(share: f64) -> String {
    match share * 100.0 {
        percent if !percent.is_finite() => NONE.into(),
        percent if percent == 0.0 || percent == 100.0 => format!("{percent}%"),
        percent if (0.0..0.05).contains(&percent) => "<0.1%".into(),
        percent if (99.95..100.0).contains(&percent) => ">99.9%".into(),
        percent => format!("{percent:.1}%"),
    }
}

/// `2026-04-01 17:32:15`, in UTC.
pub fn time(at: DateTime<Utc>) -> String {
    at.format("%Y-%m-%d %H:%M:%S").to_string()
}

/// `2026-04-01 17:00 to 18:00 UTC`.
pub fn range(from: i64, to: i64) -> String {
    let end = if from / DAY_S == to / DAY_S { "%H:%M" } else { "%Y-%m-%d %H:%M" };
    format!("{} to {} UTC", date_time(from).format("%Y-%m-%d %H:%M"), date_time(to).format(end))
}

/// `45 s`, `12 min`, `3 h` or `5 days`.
pub fn duration(seconds: i64) -> String {
    crate::time::duration_text(seconds)
}

/// The length of a chart's step: `1 min`, `10 min`, `6 h` or `1 d`.
pub fn step(seconds: i64) -> String {
    let units = [(DAY_S, "d"), (HOUR_S, "h")];
    let (unit_s, unit) =
        units.into_iter().find(|(unit_s, _)| seconds % unit_s == 0).unwrap_or((MINUTE_S, "min"));
    format!("{} {unit}", seconds / unit_s)
}

/// `a, b, c and 5 more`, with no more than `most` entries.
pub fn some_of(names: impl IntoIterator<Item = impl Into<String>>, most: usize) -> String {
    let names = Vec::<String>::from_iter(names.into_iter().map(Into::into));
    if names.len() <= most {
        return names.join(", ");
    }
    format!("{} and {} more", names[..most - 1].join(", "), names.len() + 1 - most)
}

/// `12 min ago`.
pub fn ago(at: DateTime<Utc>) -> String {
    format!("{} ago", duration((Utc::now() - at).num_seconds().max(0)))
}

/// `AS64500`, or `Unknown` for -1.
pub fn asn(asn: i64) -> String {
    if asn < 0 { "Unknown".into() } else { format!("AS{asn}") }
}

/// A country's everyday name, where ISO 3166 has a formal one too long for a table.
pub fn country(code: &str) -> &str {
    match code {
        "BO" => "Bolivia",
        "CD" => "DR Congo",
        "GB" => "United Kingdom",
        "IR" => "Iran",
        "KP" => "North Korea",
        "KR" => "South Korea",
        "LA" => "Laos",
        "MD" => "Moldova",
        "RU" => "Russia",
        "TW" => "Taiwan",
        "TZ" => "Tanzania",
        "US" => "United States",
        "VE" => "Venezuela",
        _ => Country::from_code(code).and_then(Country::name).unwrap_or(code),
    }
}

/// `probe_restarted` as `Probe restarted`.
pub fn sentence(words: &str) -> String {
    let mut text = words.replace('_', " ");
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_never_turns_a_little_into_nothing_or_nearly_all_into_all() {
        assert_eq!([0.0, 0.0001, 0.123, 0.9999, 1.0].map(share), ["0%", "<0.1%", "12.3%", ">99.9%", "100%"]);
        let numbers = [0.0, 0.001, 0.25, 12.34, 1_234.0, 45_600.0, 999_999.0];
        assert_eq!(numbers.map(compact), ["0", "<0.01", "0.25", "12.3", "1,234", "45.6k", "1.00M"]);
        let rtts = [0.045, 0.9999, 12.34, 123.4].map(|ms| rtt(Some(ms)));
        assert_eq!(rtts, ["45 µs", "1.0 ms", "12.3 ms", "123 ms"]);
    }
}
