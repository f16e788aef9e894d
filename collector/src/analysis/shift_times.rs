//! When traffic shifted between locations, so that nobody has to guess which two periods to compare.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;
use utoipa::ToSchema;

use super::Period;
use super::report::{HasNotes, Report, lines};
use super::watched::{self, Step, Watched};
use super::what_moved::{self, NO_NETWORKS, Options};
use crate::Result;
use crate::sheet::{Cell, Columns, Sheet};
use crate::storage::Storage;
use crate::time::{MINUTE_S, date_time, rfc3339};
use crate::traffic::{Answer, Dimension, Filter, Question, TrafficRow};

/// A step is part of a shift if this part of the traffic changed location...
const LEAST_SHARE: f64 = 0.01;
/// ...and this many times more than in the typical step, which is noise.
const TIMES_NOISE: f64 = 3.0;
/// In a shift, the losses and the gains are within this factor of each other.
const BALANCE_FACTOR: f64 = 4.0;
/// The most steps in a period, so that the hour of the day differs little between the two.
const PERIOD_STEPS: usize = 15;
/// The networks of this many shifts are looked at, the largest first. Each costs two readings.
const MAX_TRACED: usize = 50;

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
    Ok(search(store, question).await?.shifts)
}

/// What was found, and how closely it was looked for.
pub(crate) struct Search {
    pub shifts: Shifts,
    pub step_s: i64,
    /// The steps that had traffic.
    pub steps: usize,
}

/// All locations are compared, whatever the filter says of locations and servers.
pub(crate) async fn search(store: &Storage, question: &Question) -> Result<Search> {
    let store = &store.at_one_moment();
    let mut question = question.by(&[Dimension::Time, Dimension::Location]).top(usize::MAX);
    question.filter = Filter { location: Vec::new(), server: Vec::new(), ..question.filter };
    question.percentiles = false;
    let answer = store.traffic.answer(&question).await?;
    let watched = Watched::read(store, &Period::from(&answer), answer.step_s).await?;
    let (times, steps): (Vec<_>, Vec<_>) = watched.steps(&answer).into_iter().unzip();
    let step_s = answer.step_s.unwrap_or(MINUTE_S);

    let mut suspects = suspects(&answer, &times, &steps);
    suspects.sort_by(|a, b| b.shift.share.total_cmp(&a.shift.share));
    let untraced = suspects.split_off(suspects.len().min(MAX_TRACED));
    let mut rows = Vec::from_iter(untraced.into_iter().map(|suspect| suspect.shift));
    for suspect in suspects {
        rows.extend(suspect.trace(store, &question.filter, step_s).await?);
    }
    rows.sort_by_key(|shift| shift.after.from);

    let least_part = |location| times.iter().map(|&at| watched.part(at, location)).fold(1.0, f64::min);
    let notes = watched::notes(watched.locations().into_iter().map(|name| (name, least_part(name))));
    Ok(Search { shifts: Shifts { period: Period::from(&answer), rows, notes }, step_s, steps: steps.len() })
}

/// A shift as the locations' totals show it. They cannot tell a move from a loss and a burst that coincide.
struct Suspect {
    shift: Shift,
    receiver_was_idle: bool,
}

impl Suspect {
    /// Names the locations that the networks left and went to, in the step on either side.
    async fn trace(self, store: &Storage, filter: &Filter, step_s: i64) -> Result<Option<Shift>> {
        let (end, start) = (self.shift.before.to.timestamp(), self.shift.after.from.timestamp());
        let earlier = Options { before_from: Some(rfc3339(end - step_s)), before_to: Some(rfc3339(end)) };
        let later = Question { filter: filter.clone(), ..Question::between(start, start + step_s) }.top(0);
        let moved = what_moved::report(store, &later, &earlier).await?;
        let whole = moved.total_before.queries.max(moved.total_after.queries) as f64;
        if moved.moved_queries as f64 * BALANCE_FACTOR < self.shift.share * whole {
            let could_be_seen = !moved.notes.iter().any(|note| note == NO_NETWORKS);
            return Ok((!(could_be_seen && self.receiver_was_idle)).then_some(self.shift));
        }
        let mut gains = BTreeMap::<&str, f64>::new();
        for flow in &moved.matrix {
            *gains.entry(&flow.from).or_default() -= flow.queries as f64;
            *gains.entry(&flow.to).or_default() += flow.queries as f64;
        }
        let [(_, from), (_, to)] = sides(&gains, whole);
        Ok(Some(Shift { from: from.into(), to: to.into(), ..self.shift }))
    }
}

/// `steps` are those of an answer by time and location, and start at `times`.
fn suspects(answer: &Answer<TrafficRow>, times: &[i64], steps: &[Step]) -> Vec<Suspect> {
    let period = |steps: Range<usize>| Period {
        from: date_time(times[steps.start]).max(answer.from),
        to: date_time(times[steps.end - 1] + answer.step_s.unwrap_or(MINUTE_S)).min(answer.to),
    };
    let suspect = |runs: &[Range<usize>]| {
        let before = runs[0].end.saturating_sub(PERIOD_STEPS).max(runs[0].start)..runs[0].end;
        let after = runs[1].start..runs[1].end.min(runs[1].start + PERIOD_STEPS);
        let (last, first) = (&steps[before.end - 1], &steps[after.start]);
        let mut gains = gains(last, first);
        // Only what lasts has shifted: a burst is over before the period is.
        for (location, gain) in &mut gains {
            let lasting = median(&steps[after.clone()], location) - median(&steps[before.clone()], location);
            *gain = lasting.clamp(gain.min(0.0), gain.max(0.0));
        }
        let (share, from, to) = balanced(sides(&gains, whole(last, first)));
        (share >= LEAST_SHARE).then(|| Suspect {
            shift: Shift {
                before: period(before),
                after: period(after),
                from: from.into(),
                to: to.into(),
                share,
            },
            receiver_was_idle: last.get(to) == Some(&0),
        })
    };
    steady_runs(steps).windows(2).filter_map(suspect).collect()
}

/// A location's usual queries, in those of these steps in which it was watched.
fn median(steps: &[Step], location: &str) -> f64 {
    let mut queries = Vec::from_iter(steps.iter().filter_map(|step| step.get(location).copied()));
    queries.sort_unstable();
    queries.get(queries.len() / 2).map_or(0.0, |&queries| queries as f64)
}

/// The runs of steps between shifts. A lone step between two changes is half before and half after, and
/// is left out, unless traffic left in the one and came back in the other.
fn steady_runs(steps: &[Step]) -> Vec<Range<usize>> {
    let changes: Vec<_> = steps.windows(2).map(|pair| change(&pair[0], &pair[1]).0).collect();
    let mut sorted: Vec<_> = steps
        .windows(2)
        .map(|pair| sides(&gains(&pair[0], &pair[1]), whole(&pair[0], &pair[1])))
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

/// The queries that each location gained or lost. Only those that were watched in both steps can have.
fn gains<'a>(before: &Step<'a>, after: &Step<'a>) -> BTreeMap<&'a str, f64> {
    let gain = |(&location, &queries): (&&'a str, &u64)| {
        Some((location, *after.get(location)? as f64 - queries as f64))
    };
    before.iter().filter_map(gain).collect()
}

fn whole(before: &Step, after: &Step) -> f64 {
    let total = |step: &Step| step.values().map(|&queries| queries as f64).sum::<f64>();
    total(before).max(total(after)).max(1.0)
}

/// The share of the traffic that some locations lost and that others gained, each with the main one.
fn sides<'a>(gains: &BTreeMap<&'a str, f64>, whole: f64) -> [(f64, &'a str); 2] {
    [-1.0, 1.0].map(|sign: f64| {
        let most = gains.iter().max_by(|a, b| (a.1 * sign).total_cmp(&(b.1 * sign)));
        let queries: f64 = gains.values().map(|gain| (gain * sign).max(0.0)).sum();
        (queries / whole, most.map_or("", |(&location, _)| location))
    })
}

fn change<'a>(before: &Step<'a>, after: &Step<'a>) -> (f64, &'a str, &'a str) {
    balanced(sides(&gains(before, after), whole(before, after)))
}

/// The share that changed location, from where and to where. A flood only adds and an outage only takes
/// away, so neither is a shift, and what little stands against them is noise.
fn balanced([(lost, from), (gained, to)]: [(f64, &str); 2]) -> (f64, &str, &str) {
    let is_balanced = lost.min(gained) * BALANCE_FACTOR >= lost.max(gained);
    (if is_balanced { lost.min(gained) } else { 0.0 }, from, to)
}

impl HasNotes for Shifts {
    fn notes(&mut self) -> &mut Vec<String> {
        &mut self.notes
    }
}

impl Report for Shifts {
    fn introduction(&self) -> String {
        let notes = lines(&self.notes);
        format!("Shifts between locations, {}. Give a row's periods to `report moves`.{notes}", self.period)
    }

    fn sheet(&self) -> Sheet {
        let time = |at: chrono::DateTime<chrono::Utc>| Cell::text(rfc3339(at.timestamp()));
        Columns::of(&self.rows)
            .add("lost_most", |row| Cell::text(&row.from))
            .add("gained_most", |row| Cell::text(&row.to))
            .add("share", |row| Cell::share(row.share))
            .add("before_from", |row| time(row.before.from))
            .add("before_to", |row| time(row.before.to))
            .add("from", |row| time(row.after.from))
            .add("to", |row| time(row.after.to))
            .done()
    }
}
