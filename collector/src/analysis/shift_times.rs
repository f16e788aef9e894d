//! When traffic shifted between locations, so that nobody has to guess which two periods to compare.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;
use utoipa::ToSchema;

use super::Period;
use super::sheet::{Cell, Columns, Report, Sheet};
use super::watched::{self, Step, Watched};
use crate::Result;
use crate::storage::Storage;
use crate::time::{MINUTE_S, date_time, rfc3339};
use crate::traffic::{Answer, Dimension, Question, TrafficRow};

/// A step is part of a shift if this part of the traffic changed location...
const LEAST_SHARE: f64 = 0.01;
/// ...and this many times more than in the typical step, which is noise.
const TIMES_NOISE: f64 = 3.0;
/// In a shift, the losses and the gains are within this factor of each other.
const BALANCE_FACTOR: f64 = 4.0;
/// The most steps in a period, so that the hour of the day differs little between the two.
const PERIOD_STEPS: usize = 15;

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Shift {
    /// A steady period up to the shift.
    pub before: Period,
    /// A steady period from the shift on.
    pub after: Period,
    /// The location that lost most.
    pub from: String,
    /// The location that gained most.
    pub to: String,
    /// Roughly the part of all traffic that changed location, from 0 to 1.
    pub share: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub struct Shifts {
    #[serde(flatten)]
    pub period: Period,
    /// The earliest first.
    pub rows: Vec<Shift>,
    /// In words, which locations were not watched throughout.
    pub notes: Vec<String>,
}

impl Shifts {
    /// The first of the largest. A withdrawal and its end are equally large, and the first is the news.
    pub fn main(&self) -> Option<&Shift> {
        let largest = self.rows.iter().map(|shift| shift.share).fold(0.0, f64::max);
        self.rows.iter().find(|shift| shift.share >= largest * 0.7)
    }
}

pub async fn report(store: &Storage, question: &Question) -> Result<Shifts> {
    let mut question = question.by(&[Dimension::Time, Dimension::Location]).top(usize::MAX);
    question.filter.location.clear();
    question.percentiles = false;
    let answer = store.traffic.answer(&question).await?;
    let watched = Watched::read(store, &question.filter, &Period::from(&answer), answer.step_s).await?;
    Ok(find(&answer, &watched))
}

/// Finds the shifts in an answer by time and location.
pub(crate) fn find(answer: &Answer<TrafficRow>, watched: &Watched) -> Shifts {
    let (times, steps): (Vec<_>, Vec<_>) = watched.steps(answer).into_iter().unzip();
    let step_s = answer.step_s.unwrap_or(MINUTE_S);
    let period = |steps: Range<usize>| Period {
        from: date_time(times[steps.start]).max(answer.from),
        to: date_time(times[steps.end - 1] + step_s).min(answer.to),
    };
    let steady = steady_runs(&steps);
    let rows = steady.windows(2).filter_map(|runs| {
        let (before, after) = (&runs[0], &runs[1]);
        let (share, from, to) = change(&steps[before.end - 1], &steps[after.start]);
        (share >= LEAST_SHARE).then(|| Shift {
            before: period(before.end.saturating_sub(PERIOD_STEPS).max(before.start)..before.end),
            after: period(after.start..after.end.min(after.start + PERIOD_STEPS)),
            from: from.into(),
            to: to.into(),
            share,
        })
    });
    let least_part = |location| times.iter().map(|&at| watched.part(at, location)).fold(1.0, f64::min);
    let notes = watched::notes(watched.locations().into_iter().map(|name| (name, least_part(name))));
    Shifts { period: answer.into(), rows: rows.collect(), notes }
}

/// The runs of steps between shifts. A lone step between two changes is half before and half after, and
/// is left out, unless traffic left in the one and came back in the other.
fn steady_runs(steps: &[Step]) -> Vec<Range<usize>> {
    let changes: Vec<_> = steps.windows(2).map(|pair| change(&pair[0], &pair[1]).0).collect();
    let mut sorted: Vec<_> = steps
        .windows(2)
        .map(|pair| sides(&pair[0], &pair[1]))
        .map(|[lost, gained]| lost.0.midpoint(gained.0))
        .collect();
    sorted.sort_by(f64::total_cmp);
    let typical = if sorted.len() < 5 { 0.0 } else { sorted[sorted.len() / 2] };
    let threshold = LEAST_SHARE.max(typical * TIMES_NOISE);
    let cuts = (1..steps.len()).filter(|&step| changes[step - 1] >= threshold);
    let bounds: Vec<_> = [0].into_iter().chain(cuts).chain([steps.len()]).collect();
    let is_midway = |run: &Range<usize>| {
        let is_lone = run.len() == 1 && run.start > 0 && run.end < steps.len();
        is_lone && change(&steps[run.start - 1], &steps[run.end]).0 >= threshold
    };
    bounds.windows(2).map(|pair| pair[0]..pair[1]).filter(|run| !run.is_empty() && !is_midway(run)).collect()
}

/// The share of the traffic that some locations lost and that others gained, each with the main one.
/// Only those that were watched in both steps can have done either.
fn sides<'a>(before: &Step<'a>, after: &Step<'a>) -> [(f64, &'a str); 2] {
    let total = |step: &Step| step.values().map(|&queries| queries as f64).sum::<f64>();
    let whole = total(before).max(total(after)).max(1.0);
    let gain = |(&location, &queries): (&&'a str, &u64)| {
        Some((location, *after.get(location)? as f64 - queries as f64))
    };
    let gains: BTreeMap<_, _> = before.iter().filter_map(gain).collect();
    [-1.0, 1.0].map(|sign: f64| {
        let most = gains.iter().max_by(|a, b| (a.1 * sign).total_cmp(&(b.1 * sign)));
        let queries: f64 = gains.values().map(|gain| (gain * sign).max(0.0)).sum();
        (queries / whole, most.map_or("", |(&location, _)| location))
    })
}

/// The share that changed location, from where and to where. A flood only adds and an outage only takes
/// away, so neither is a shift, and what little stands against them is noise.
fn change<'a>(before: &Step<'a>, after: &Step<'a>) -> (f64, &'a str, &'a str) {
    let [(lost, from), (gained, to)] = sides(before, after);
    let is_balanced = lost.min(gained) * BALANCE_FACTOR >= lost.max(gained);
    (if is_balanced { lost.min(gained) } else { 0.0 }, from, to)
}

impl Report for Shifts {
    fn introduction(&self) -> String {
        let notes = watched::lines(&self.notes);
        format!("Shifts between locations, {}. Give a row's periods to `report moves`.{notes}", self.period)
    }

    fn sheet(&self) -> Sheet {
        let time = |at: chrono::DateTime<chrono::Utc>| Cell::Text(rfc3339(at.timestamp()));
        Columns::of(&self.rows)
            .add("lost_most", |row| Cell::text(Some(&row.from)))
            .add("gained_most", |row| Cell::text(Some(&row.to)))
            .add("share", |row| Cell::Share(row.share))
            .add("before_from", |row| time(row.before.from))
            .add("before_to", |row| time(row.before.to))
            .add("from", |row| time(row.after.from))
            .add("to", |row| time(row.after.to))
            .done()
    }
}
