//! The tables of codes, types, names and response times. Each row's name narrows the page.

use catchment_protocol::window::{Estimate, ResponseTimes};

use super::NO_ANSWERS;
use super::counts::{Count, Counts};
use super::course::{OTHER_CODES, Sum};
use crate::model::RESPONSE_TIME_BANDS;
use crate::model::codes::qtype_name;
use crate::traffic::{BreakdownRow, Field, Value, ZoneRow};
use crate::web::{Cell, Page, Scope, Table, format};

pub(super) const SHOWN: usize = 10;
/// About 100 ms, from where probes take more samples.
pub(super) const SLOW_US: u32 = RESPONSE_TIME_BANDS[3].0;
const BAND_NAMES: [&str; RESPONSE_TIME_BANDS.len()] =
    ["Under 1 ms", "1 to 10 ms", "10 to 100 ms", "100 ms to 1 s", "1 s or more"];

pub(super) fn by_field(page: &Page, scope: &Scope, field: Field, counts: &Counts) -> Table {
    let (id, headings) = match field {
        Field::Rcode => ("rcodes", ["Response codes", "Code"]),
        Field::Qtype => ("qtypes", ["Query types", "Type"]),
        Field::Zone => ("zones", ["Zones", "Zone"]),
        Field::Domain => ("domains", ["Domains", "Domain"]),
        _ => ("whole-names", ["Names", "Name"]),
    };
    counts.table(page, id, headings, |row| match (field, &*row.value) {
        (Field::Rcode, OTHER_CODES) => Cell::text(OTHER_CODES).link(scope.narrowed(field, "NOERROR")),
        (_, value) => scope.field_cell(field, value),
    })
}

/// Exact. Without `total`, it says that there are none.
pub(super) fn codes(page: &Page, scope: &Scope, total: Option<&Sum<u64>>) -> Table {
    let codes = total.iter().flat_map(|total| &total.codes).map(|(code, &count)| Count::named(code, count));
    let empty = if total.is_some() { "No responses were seen in this range." } else { NO_ANSWERS };
    by_field(page, scope, Field::Rcode, &Counts::exact("Responses", codes)).empty(empty)
}

pub(super) fn types(page: &Page, scope: &Scope, rows: &[ZoneRow]) -> Table {
    let mut types = std::collections::BTreeMap::<u16, u64>::new();
    for (code, count) in rows.iter().flat_map(|row| row.sums.qtypes.iter()) {
        types.entry(code).and_modify(|sum| *sum = sum.saturating_add(count)).or_insert(count);
    }
    let types = types.into_iter().map(|(code, count)| Count::named(qtype_name(code), count));
    by_field(page, scope, Field::Qtype, &Counts::exact("Queries", types)).empty(NO_ANSWERS)
}

fn band_of(us: u64) -> usize {
    RESPONSE_TIME_BANDS.iter().rposition(|&(start, _)| u64::from(start) <= us).unwrap_or(0)
}

pub(super) fn timed(page: &Page, scope: &Scope, times: &ResponseTimes) -> Table {
    let mut rows = BAND_NAMES.map(|name| Count::named(name, 0));
    for (&start_us, &count) in &times.buckets {
        let row = &mut rows[band_of(start_us.into())];
        row.count = row.count.saturating_add(count);
    }
    bands(page, scope, rows, None).empty("No response was timed in this range.")
}

/// From rows by response time.
pub(super) fn sampled_times(page: &Page, scope: &Scope, rows: &[BreakdownRow]) -> Table {
    let (mut sums, mut heaviest) = ([Estimate::default(); BAND_NAMES.len()], 0);
    for row in rows {
        let &Value::Number(start_us) = row.keys.get(Field::ResponseTimeUs) else { continue };
        sums[band_of(start_us)].merge(&row.estimate);
        heaviest = row.heaviest.max(heaviest);
    }
    let row = |band: usize| Count {
        error: sums[band].standard_error(heaviest),
        ..Count::named(BAND_NAMES[band], sums[band].queries)
    };
    bands(page, scope, std::array::from_fn(row), Some(sums.iter().map(|sum| sum.samples).sum()))
}

fn bands(page: &Page, scope: &Scope, rows: [Count; BAND_NAMES.len()], samples: Option<u64>) -> Table {
    let band = |row: &Count| BAND_NAMES.iter().position(|name| *name == row.value).unwrap_or(0);
    let mut counts = Counts { samples, ..Counts::exact("Responses", rows) };
    counts.rows.sort_by_key(band);
    counts.table(page, "times", ["Response times", "Time"], |row| {
        let end = RESPONSE_TIME_BANDS.get(band(row) + 1).map(|(next_us, _)| (next_us - 1).to_string());
        let range = format!("{}-{}", RESPONSE_TIME_BANDS[band(row)].0, end.unwrap_or_default());
        Cell::text(&row.value).link(scope.narrowed(Field::ResponseTimeUs, &range)).class("nowrap")
    })
}

pub(super) fn bytes_cell(bytes: Option<u64>) -> Cell {
    bytes.map_or_else(Cell::none, |bytes| Cell::text(format::bytes(bytes)).csv(bytes))
}
