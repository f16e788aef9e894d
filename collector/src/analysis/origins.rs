//! Where the traffic comes from, one level at a time.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Period;
use super::figures::share;
use super::report::{HasNotes, Report};
use crate::Result;
use crate::sheet::{Cell, Columns, Sheet};
use crate::storage::Storage;
use crate::traffic::{Answer, Dimension, Filter, Question, TrafficRow};

/// What the rows are. A filter on a row of one level narrows the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
#[schema(as = OriginLevel)]
pub enum Level {
    Anycast,
    IpVersion,
    Region,
    Subregion,
    Country,
    Asn,
}

impl Level {
    /// The first level that a filter has not narrowed to one row.
    pub fn below(filter: &Filter) -> Self {
        match (filter.country.len(), filter.subregion.len(), filter.region.len()) {
            (1, ..) => Self::Asn,
            (2.., ..) | (_, 1, _) => Self::Country,
            (_, 2.., _) | (.., 1) => Self::Subregion,
            _ => Self::Region,
        }
    }

    pub fn dimension(self) -> Dimension {
        match self {
            Self::Anycast => Dimension::Anycast,
            Self::IpVersion => Dimension::IpVersion,
            Self::Region => Dimension::Region,
            Self::Subregion => Dimension::Subregion,
            Self::Country => Dimension::Country,
            Self::Asn => Dimension::Asn,
        }
    }

    /// The value that filters for a row of this level.
    pub fn value(self, row: &TrafficRow) -> String {
        let value = match self {
            Self::Anycast => row.anycast.clone(),
            Self::IpVersion => row.ip_version.map(|version| version.to_string()),
            Self::Region => row.region.flatten().map(String::from),
            Self::Subregion => row.subregion.flatten().map(String::from),
            Self::Country => row.country.clone().flatten(),
            Self::Asn => row.asn.map(|asn| asn.to_string()),
        };
        value.unwrap_or_else(|| "unknown".into())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Origin {
    #[serde(flatten)]
    pub traffic: TrafficRow,
    /// Its part of all queries that pass the filter, from 0 to 1.
    pub share: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Origins {
    #[serde(flatten)]
    pub period: Period,
    pub by: Level,
    /// All traffic that passes the filter.
    pub total: TrafficRow,
    /// The busiest first.
    pub rows: Vec<Origin>,
    /// The rows that there would be without a limit.
    pub total_rows: usize,
    /// In words, how the answer differs from what was asked.
    pub notes: Vec<String>,
}

/// The traffic of a question by one level, which by default is the one below its filter.
pub async fn report(store: &Storage, question: &Question, by: Option<Level>) -> Result<Origins> {
    let by = by.unwrap_or(Level::below(&question.filter));
    let [total, rows] =
        store.traffic.at_one_moment().answer_together([&of_all(question), &of_rows(question, by)]).await?;
    Ok(Origins::new(by, &total, rows))
}

pub(crate) fn of_all(question: &Question) -> Question {
    Question { percentiles: true, ..question.by(&[]).top(1) }
}

pub(crate) fn of_rows(question: &Question, by: Level) -> Question {
    match by {
        Level::Anycast => question.by(&[Dimension::Anycast, Dimension::IpVersion]),
        _ => question.by(&[by.dimension()]),
    }
}

impl Origins {
    /// From the answers to [`of_all`] and [`of_rows`].
    pub(crate) fn new(by: Level, total: &Answer<TrafficRow>, answer: Answer<TrafficRow>) -> Self {
        let total = total.rows.first().cloned().unwrap_or_default();
        // Rows that need client detail cover a wider range than the total where that is kept coarsely.
        let whole = match answer.rows.iter().fold(0u64, |sum, row| sum.saturating_add(row.queries)) {
            listed if answer.rows.len() == answer.total_rows => listed,
            listed => listed.max(total.queries),
        };
        let period = Period::from(&answer);
        let rows =
            answer.rows.into_iter().map(|traffic| Origin { share: share(traffic.queries, whole), traffic });
        Self { period, by, total, rows: rows.collect(), total_rows: answer.total_rows, notes: answer.notes }
    }
}

impl HasNotes for Origins {
    fn notes(&mut self) -> &mut Vec<String> {
        &mut self.notes
    }
}

impl Report for Origins {
    fn introduction(&self) -> String {
        let Self { period, total, rows, total_rows, notes, .. } = self;
        let (queries, listed, notes) = (total.queries, rows.len(), notes.join(" "));
        format!("Where {queries} queries came from, {period}; {listed} of {total_rows} rows. {notes}")
    }

    fn sheet(&self) -> Sheet {
        let columns = Columns::of(&self.rows).add(self.by.dimension().name(), |row| match row.traffic.asn {
            Some(asn) => Cell::whole(asn),
            None => Cell::text(self.by.value(&row.traffic)),
        });
        let columns = match self.by {
            Level::Country => columns.add("country_name", |row| Cell::optional(row.traffic.country_name)),
            Level::Asn => columns.add("as_name", |row| Cell::optional(row.traffic.as_name.as_ref())),
            _ => columns,
        };
        columns
            .add("queries", |row| Cell::whole(row.traffic.queries))
            .add("share", |row| Cell::share(row.share))
            .add("rtt_mean_ms", |row| Cell::rtt(row.traffic.rtt_mean_ms))
            .rtt("", |row| row.traffic.sums.into())
            .add("rtt_p50_ms", |row| Cell::rtt(row.traffic.rtt_p50_ms.flatten()))
            .add("rtt_p90_ms", |row| Cell::rtt(row.traffic.rtt_p90_ms.flatten()))
            .done()
    }
}
