//! Queries counted by some keys, exactly or as estimates, in one form.

use catchment_protocol::window::Estimate;

use super::super::watched::Steps;
use crate::Result;
use crate::model::Fields;
use crate::storage::Storage;
use crate::traffic::{Answer, AnsweredRow, Basis, BreakdownRow, Dimension, Field, Figure, Inquiry};
use crate::traffic::{TrafficRow, ZoneRow};
use crate::web::{Cell, Page, Table, format};

pub(super) const NO_SAMPLES: &str =
    "No sample matches. Rare queries may have none, and probes take none if they are old or are set not to.";

/// A response code that every client has an exact count of.
pub(super) struct ClientCode {
    pub number: u16,
    pub name: &'static str,
    figure: Figure,
    pub count: fn(&AnsweredRow) -> Option<u64>,
}

pub(super) static CLIENT_CODES: [ClientCode; 3] = [
    ClientCode { number: 2, name: "SERVFAIL", figure: Figure::Servfail, count: |row| row.servfail },
    ClientCode { number: 3, name: "NXDOMAIN", figure: Figure::Nxdomain, count: |row| row.nxdomain },
    ClientCode { number: 5, name: "REFUSED", figure: Figure::Refused, count: |row| row.refused },
];

impl ClientCode {
    /// The one that a page is narrowed to, if it has no other code.
    pub fn of(page: &Page) -> Option<&'static Self> {
        let [(_, text)] = Vec::from_iter(page.pairs().filter(|(name, _)| *name == Field::Rcode.name()))[..]
        else {
            return None;
        };
        CLIENT_CODES
            .iter()
            .find(|code| code.name.eq_ignore_ascii_case(text) || text.parse() == Ok(code.number))
    }
}

#[derive(Default)]
pub(super) struct Count {
    /// Only its keys are set.
    pub keys: TrafficRow,
    /// That of the field that the rows are by.
    pub value: String,
    pub count: u64,
    /// The standard error of an estimate.
    pub error: f64,
}

impl Count {
    pub fn named(value: impl Into<String>, count: u64) -> Self {
        Self { value: value.into(), count, ..Self::default() }
    }
}

pub(super) struct Counts {
    pub rows: Vec<Count>,
    /// What the rows are shares of.
    pub total: u64,
    /// `Queries` or `Responses`.
    pub unit: &'static str,
    /// How many samples an estimate is made from. `None` for exact counts.
    pub samples: Option<u64>,
    pub total_rows: usize,
}

/// Exact counts, and what their answer says of itself.
pub(super) struct Exact {
    pub counts: Counts,
    pub steps: Steps,
    pub notes: Vec<String>,
}

impl Counts {
    /// The largest first.
    pub fn exact(unit: &'static str, rows: impl IntoIterator<Item = Count>) -> Self {
        let mut rows = Vec::from_iter(rows.into_iter().filter(|row| row.count > 0));
        rows.sort_by_key(|row| std::cmp::Reverse(row.count));
        let total = rows.iter().fold(0, |sum: u64, row| sum.saturating_add(row.count));
        Self { total_rows: rows.len(), rows, total, unit, samples: None }
    }

    pub fn estimated(answer: &Answer<BreakdownRow>, field: Option<Field>, whole: &Estimate) -> Self {
        let count = |row: &BreakdownRow| Count {
            keys: row.keys.traffic.clone(),
            value: field.map(|field| field.text(row.keys.get(field))).unwrap_or_default(),
            count: row.queries,
            error: row.standard_error,
        };
        let (rows, samples) = (answer.rows.iter().map(count).collect(), Some(whole.samples));
        Self { rows, total: whole.queries, unit: "Queries", samples, total_rows: answer.total_rows }
    }

    pub fn of_zones(rows: &[ZoneRow], field: Option<Field>) -> Self {
        let unit = if rows.iter().all(|row| row.queries.is_some()) { "Queries" } else { "Responses" };
        let count = |row: &ZoneRow| Count {
            keys: row.keys.traffic.clone(),
            value: field.map(|field| field.text(row.keys.get(field))).unwrap_or_default(),
            count: row.queries.or(row.responses).unwrap_or(0),
            error: 0.0,
        };
        Self::exact(unit, rows.iter().map(count))
    }

    /// An estimate has its error beside it.
    pub fn table(
        &self,
        page: &Page,
        id: &str,
        [title, key]: [&str; 2],
        cell: impl Fn(&Count) -> Cell,
    ) -> Table {
        let count = format!("#{}{}", self.unit, if self.samples.is_some() { ", about" } else { "" });
        let columns = [Some(key), Some(&*count), self.samples.map(|_| "#± Error"), Some("#Share")];
        let mut table = page.table(id, title, &Vec::from_iter(columns.into_iter().flatten()));
        for row in self.rows.iter().take(page.row_limit(id, super::tables::SHOWN)) {
            let error = self.samples.map(|_| error_cell(row.error));
            let share = Cell::bar(row.count as f64 / self.total as f64);
            table.row([cell(row), Cell::count(row.count)].into_iter().chain(error).chain([share]));
        }
        if page.is_download() {
            table = table.out_of(self.total_rows);
        }
        match self.samples {
            None => table,
            Some(0) => table.empty(NO_SAMPLES),
            Some(samples) => table.about(estimated_from(samples)),
        }
    }
}

pub(super) fn error_cell(standard_error: f64) -> Cell {
    Cell::count(standard_error.ceil() as u64).class("muted")
}

pub(super) fn estimated_from(samples: u64) -> String {
    format!("Estimated from {} sample{}", format::count(samples), if samples == 1 { "" } else { "s" })
}

/// The sums of all samples, from an answer without keys.
pub(super) fn whole_of(answer: &Answer<BreakdownRow>) -> Estimate {
    answer.rows.first().map(|row| row.estimate).unwrap_or_default()
}

/// `None` if no sums answer this, or not for all of the traffic, or not quickly. `code` is the inquiry's own.
pub(super) async fn exactly(
    store: &Storage,
    inquiry: &Inquiry,
    code: Option<&ClientCode>,
) -> Result<Option<Exact>> {
    if inquiry.fits(Basis::Zones) {
        let answer = store.traffic.zones(&inquiry.clone().top(usize::MAX)).await?;
        let counts = Counts::of_zones(&answer.rows, inquiry.fields.first().copied());
        let is_known =
            !answer.rows.is_empty() && answer.rows.iter().all(|row| row.queries.or(row.responses).is_some());
        return Ok(is_known.then(|| Exact { counts, steps: Steps::of(&answer), notes: answer.notes }));
    }
    let plain = inquiry.clone().without(Field::Rcode);
    let Some(code) = code.filter(|_| plain.fits(Basis::Traffic)) else { return Ok(None) };
    let Some((whole, answer)) = sorted_by(store, plain, code.figure).await? else { return Ok(None) };
    let count = |row: &AnsweredRow| Count {
        keys: row.traffic.clone(),
        count: (code.count)(row).unwrap_or(0),
        ..Count::default()
    };
    let counts = Counts {
        total: (code.count)(&whole).unwrap_or(0),
        ..Counts::exact("Responses", answer.rows.iter().map(count))
    };
    Ok(Some(Exact { counts, steps: Steps::of(&answer), notes: answer.notes }))
}

/// The total and the rows. `None` if a page cannot afford them, or if some traffic has no figures of answers,
/// since the largest row could then be among those without.
pub(super) async fn sorted_by(
    store: &Storage,
    inquiry: Inquiry,
    figure: Figure,
) -> Result<Option<(AnsweredRow, Answer<AnsweredRow>)>> {
    let question = &inquiry.question;
    let by_server = question.groups_by(Dimension::Server) || !question.filter.server.is_empty();
    let by_network = question.groups_by(Dimension::Asn) || question.filter.is_by_network();
    let by_client = question.groups_by(Dimension::Client) || inquiry.groups_by(Field::Prefix);
    let needs_detail = by_client || (by_server && by_network);
    if needs_detail
        && !store.traffic.is_affordable(question, Fields { client: true, ..Fields::default() }).await?
    {
        return Ok(None);
    }
    let total = inquiry.by(&[], &[]);
    let [mut total, answer] = store.traffic.answered_together([&total, &inquiry.sorted(figure)]).await?;
    let whole = total.rows.pop().filter(|row| row.responses.is_some() && !answer.client_detail_aged_out);
    Ok(whole.map(|whole| (whole, answer)))
}
