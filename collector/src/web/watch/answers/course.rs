//! Answers over time, added up from the rows of zones, of clients or of samples. No I/O.

use std::collections::BTreeMap;

use catchment_protocol::window::ResponseTimes;

use super::super::timeline::Timeline;
use super::counts::CLIENT_CODES;
use crate::model::codes::rcode_name;
use crate::traffic::{AnsweredRow, BreakdownRow, Field, TrafficRow, Value, ZoneRow};

/// Stands for the codes that clients have no counts of.
pub(super) const OTHER_CODES: &str = "NOERROR and others";

/// The answers to some queries. Over time, bytes and codes are rates.
#[derive(Debug, Clone, Default)]
pub(super) struct Sum<N> {
    /// Only those whose responses could be seen.
    pub queries: u64,
    pub responses: u64,
    pub bytes: N,
    pub codes: BTreeMap<String, N>,
}

impl<N> Sum<N> {
    /// A response may fall in the window after its query's, so there can be more of them than queries.
    pub fn share_answered(&self) -> Option<f64> {
        (self.queries > 0).then(|| (self.responses as f64 / self.queries as f64).min(1.0))
    }
}

pub(super) struct Course<'a> {
    pub timeline: &'a Timeline<'a>,
    /// `None` where nothing is known.
    pub steps: Vec<Option<Sum<f64>>>,
    pub total: Option<Sum<u64>>,
    pub step_times: Vec<ResponseTimes>,
    pub times: ResponseTimes,
    /// Where some traffic is left out, because its responses are not known.
    pub lacking: Vec<bool>,
    pub are_counts_estimated: bool,
    pub are_times_estimated: bool,
}

impl<'a> Course<'a> {
    fn new(timeline: &'a Timeline<'a>) -> Self {
        let steps = timeline.times.len();
        Self {
            timeline,
            steps: vec![None; steps],
            total: None,
            step_times: vec![ResponseTimes::default(); steps],
            times: ResponseTimes::default(),
            lacking: vec![false; steps],
            are_counts_estimated: false,
            are_times_estimated: false,
        }
    }

    /// From rows by time and location.
    pub fn of_zones(timeline: &'a Timeline<'a>, rows: &[ZoneRow]) -> Self {
        let mut course = Self::new(timeline);
        for row in rows {
            let sum = || {
                let codes =
                    row.sums.rcodes.iter().map(|(code, count)| (rcode_name(code).into(), count)).collect();
                Some(Sum {
                    queries: row.queries?,
                    responses: row.responses?,
                    bytes: row.response_bytes?,
                    codes,
                })
            };
            course.add(&row.keys.traffic, sum());
            course.add_times(&row.keys.traffic, &row.sums.response_times());
        }
        course
    }

    /// From rows by time, location and any other keys.
    pub fn of_clients(timeline: &'a Timeline<'a>, rows: &[AnsweredRow]) -> Self {
        let mut course = Self::new(timeline);
        for row in rows {
            let sum = || {
                let (responses, mut codes) = (row.responses?, BTreeMap::new());
                for code in &CLIENT_CODES {
                    codes.insert(code.name.to_owned(), (code.count)(row)?);
                }
                codes.insert(
                    OTHER_CODES.into(),
                    codes.values().fold(responses, |left, &count| left.saturating_sub(count)),
                );
                Some(Sum { queries: row.traffic.queries, responses, bytes: row.response_bytes?, codes })
            };
            course.add(&row.traffic, sum());
        }
        course
    }

    /// From rows by time, location and response code.
    pub fn of_samples(timeline: &'a Timeline<'a>, rows: &[BreakdownRow]) -> Self {
        let mut course = Self { are_counts_estimated: true, ..Self::new(timeline) };
        for row in rows {
            let (queries, bytes) = (row.queries, row.response_bytes.unwrap_or(0));
            let sum = match row.keys.get(Field::Rcode) {
                code @ Value::Number(_) => Some(Sum {
                    queries,
                    responses: queries,
                    bytes,
                    codes: [(Field::Rcode.text(code), queries)].into(),
                }),
                Value::None => Some(Sum { queries, ..Sum::default() }),
                _ => None,
            };
            course.add(&row.keys.traffic, sum);
        }
        course
    }

    /// From rows by time and response time.
    pub fn with_sampled_times(mut self, rows: &[BreakdownRow]) -> Self {
        for row in rows {
            let &Value::Number(start_us) = row.keys.get(Field::ResponseTimeUs) else { continue };
            let mut times = ResponseTimes::default();
            times.buckets.insert(start_us as u32, row.queries);
            self.add_times(&row.keys.traffic, &times);
        }
        Self { are_times_estimated: true, ..self }
    }

    /// Marks the steps in which there were more queries than these rows have. `queries` has one for each step.
    pub fn out_of(mut self, queries: impl IntoIterator<Item = u64>) -> Self {
        for ((lacks, step), queries) in self.lacking.iter_mut().zip(&self.steps).zip(queries) {
            *lacks |= step.as_ref().map_or(0, |sum| sum.queries) < queries;
        }
        self
    }

    fn add(&mut self, keys: &TrafficRow, sum: Option<Sum<u64>>) {
        let Some(sum) = sum else {
            self.timeline.step(keys.time).into_iter().for_each(|step| self.lacking[step] = true);
            return;
        };
        if let Some((step, seconds)) = self.timeline.watched(keys) {
            merge(self.steps[step].get_or_insert_default(), &sum, |own, more| *own += more as f64 / seconds);
        }
        merge(self.total.get_or_insert_default(), &sum, |own, more| *own = own.saturating_add(more));
    }

    fn add_times(&mut self, keys: &TrafficRow, times: &ResponseTimes) {
        self.times.merge(times);
        self.timeline.step(keys.time).into_iter().for_each(|step| self.step_times[step].merge(times));
    }
}

fn merge<N: Default>(own: &mut Sum<N>, more: &Sum<u64>, add: impl Fn(&mut N, u64)) {
    own.queries = own.queries.saturating_add(more.queries);
    own.responses = own.responses.saturating_add(more.responses);
    add(&mut own.bytes, more.bytes);
    for (code, &count) in more.codes.iter().filter(|(_, count)| **count > 0) {
        add(own.codes.entry(code.clone()).or_default(), count);
    }
}
