//! The catchment matrix: which location answers how much of each region, and how quickly.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::figures::{share, total};
use super::origins::Level;
use super::report::{Noted, Report};
use super::{Figures, Period};
use crate::Result;
use crate::model::Sums;
use crate::sheet::{Cell, Columns, Sheet};
use crate::storage::Storage;
use crate::traffic::{Answer, Dimension, Question, TrafficRow};

/// What one location answers of one origin.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Answered {
    pub location: String,
    /// Its part of the origin's queries, from 0 to 1.
    pub share: f64,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct CatchmentRow {
    /// A region, a subregion, a country's code, an anycast, an IP version, an ASN or `unknown`.
    pub origin: String,
    #[serde(flatten)]
    pub figures: Figures,
    /// The locations that answer it, the busiest first.
    pub locations: Vec<Answered>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Catchments {
    #[serde(flatten)]
    pub period: Period,
    pub by: Level,
    /// The columns of the matrix, in the order of the rows that each serves most.
    pub locations: Vec<String>,
    /// The busiest first.
    pub rows: Vec<CatchmentRow>,
}

/// The question's limit holds for ASNs alone, of which there may be tens of thousands.
pub async fn report(store: &Storage, question: &Question, by: Option<Level>) -> Result<Catchments> {
    Ok(noted(store, question, by).await?.report)
}

pub(crate) async fn noted(
    store: &Storage,
    question: &Question,
    by: Option<Level>,
) -> Result<Noted<Catchments>> {
    let by = by.unwrap_or(Level::Region);
    let answer = store.traffic.answer(&of_cells(question, by)).await?;
    let mut noted = Noted { report: matrix(by, &answer), notes: answer.notes };
    let (all, limit) = (noted.report.rows.len(), question.limit);
    if by == Level::Asn && all > limit {
        noted.report.rows.truncate(limit);
        noted.notes.push(format!("These are the busiest {limit} of {all} ASNs. Raise the limit for more."));
    }
    Ok(noted)
}

pub(crate) fn of_cells(question: &Question, by: Level) -> Question {
    question.by(&[by.dimension(), Dimension::Location]).top(usize::MAX)
}

/// From the answer to [`of_cells`].
pub(crate) fn matrix(by: Level, answer: &Answer<TrafficRow>) -> Catchments {
    let mut origins = BTreeMap::<String, Vec<(&str, Sums)>>::new();
    for row in &answer.rows {
        origins
            .entry(by.value(row))
            .or_default()
            .push((row.location.as_deref().unwrap_or_default(), row.sums));
    }
    let rows = origins.into_iter().map(|(origin, cells)| {
        let figures = Figures::from(total(cells.iter().map(|(_, sums)| sums)));
        let answered = cells.into_iter().map(|(location, sums)| Answered {
            location: location.into(),
            share: share(sums.counts.queries, figures.queries),
            figures: sums.into(),
        });
        CatchmentRow { origin, figures, locations: answered.collect() }
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| Reverse(row.figures.queries));

    // A well-routed fleet then shows as a diagonal, and all else stands out.
    let mut homes = BTreeMap::<&str, (u64, usize)>::new();
    for (position, row) in rows.iter().enumerate() {
        for cell in &row.locations {
            let home = homes.entry(&cell.location).or_default();
            *home = (cell.figures.queries, position).max(*home);
        }
    }
    let mut locations: Vec<_> = homes.keys().map(|&location| location.to_owned()).collect();
    locations.sort_by_key(|location| {
        homes.get(location.as_str()).map(|&(queries, position)| (position, Reverse(queries)))
    });
    Catchments { period: answer.into(), by, locations, rows }
}

impl Report for Catchments {
    fn introduction(&self) -> String {
        format!("Which location answers each {}, {}.", self.by.dimension().name(), self.period)
    }

    fn sheet(&self) -> Sheet {
        let cells = self.rows.iter().flat_map(|row| row.locations.iter().map(move |cell| (row, cell)));
        Columns::of(&cells.collect::<Vec<_>>())
            .add(self.by.dimension().name(), |(row, _)| Cell::text(&row.origin))
            .add("location", |(_, cell)| Cell::text(&cell.location))
            .add("queries", |(_, cell)| Cell::whole(cell.figures.queries))
            .add("share", |(_, cell)| Cell::share(cell.share))
            .rtt("", |(_, cell)| cell.figures)
            .done()
    }
}
