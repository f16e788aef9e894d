//! The figures and charts of answers: the share answered, the response time, the bits sent and the codes.

use askama::Template;
use catchment_protocol::window::ResponseTimes;

use super::super::history::MAX_LINES;
use super::NO_ANSWERS;
use super::course::{Course, Sum};
use super::tables::SLOW_US;
use crate::traffic::Field;
use crate::web::{Chart, Figure, Scope, Unit, format};

const NO_TIMES: &str = "No response was timed.";

#[derive(Template)]
#[template(path = "watch/outcomes.html")]
pub(in crate::web::watch) struct Outcomes {
    figures: Vec<Figure>,
    /// Empty if no answer is known.
    charts: Vec<Chart>,
    notes: Vec<String>,
    empty: &'static str,
}

impl askama::filters::HtmlSafe for Outcomes {}

fn quantile_ms(times: &ResponseTimes, share: f64) -> Option<f64> {
    times.quantile_us(share).map(|us| us / 1e3)
}

impl Outcomes {
    pub(super) fn new(course: &Course<'_>, scope: &Scope, mut notes: Vec<String>) -> Self {
        let Some(total) = &course.total else {
            let empty = match course.lacking.contains(&true) {
                true => NO_ANSWERS,
                false if course.are_counts_estimated => super::counts::NO_SAMPLES,
                false => "No queries in this range.",
            };
            return Self { figures: Vec::new(), charts: Vec::new(), notes, empty };
        };
        if course.lacking.contains(&true) {
            notes.push(
                "Some traffic has no figures of answers. It is left out here, and its times are hatched."
                    .into(),
            );
        }
        // With one code, the share answered and the codes would say nothing.
        let is_by_code = scope.inquiry().filters(Field::Rcode);
        let mut figures = vec![time_figure(course, scope), sent_figure(course, total)];
        let mut charts = vec![time_chart(course), sent_chart(course)];
        if !is_by_code {
            figures.insert(0, answered_figure(course, total, scope));
            figures.extend(["NXDOMAIN", "SERVFAIL"].map(|code| code_figure(course, total, scope, code)));
            let mut answered = chart(course, "Share answered", Unit::Share, course.are_counts_estimated);
            answered.series("answered", course.steps.iter().map(|step| step.as_ref()?.share_answered()));
            charts.insert(0, answered);
            charts.push(code_chart(course, total));
        }
        Self { figures, charts, notes, empty: NO_ANSWERS }
    }

    /// For a page that shows them apart from the charts.
    pub(super) fn take_figures(&mut self) -> Vec<Figure> {
        std::mem::take(&mut self.figures)
    }
}

fn marked(value: String, is_estimate: bool) -> String {
    if is_estimate && value != format::NONE { format!("≈ {value}") } else { value }
}

fn counted(count: u64, what: &str, is_estimate: bool) -> String {
    marked(format!("{} {what}", format::count(count)), is_estimate)
}

fn figure(course: &Course<'_>, name: &'static str, value: String, note: &str, is_estimate: bool) -> Figure {
    let is_partial = course.lacking.contains(&true);
    let value = marked(value, is_estimate);
    let parts = [note, if is_partial { "of part of the traffic" } else { "" }];
    let note = Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ");
    Figure::new(name, value, note).class(if is_partial { "warning" } else { "" })
}

fn answered_figure(course: &Course<'_>, total: &Sum<u64>, scope: &Scope) -> Figure {
    let share = total.share_answered().map_or(format::NONE.into(), format::share);
    let figure = figure(course, "Answered", share, "", course.are_counts_estimated);
    match total.queries.saturating_sub(total.responses) {
        0 => figure,
        left => figure.link(
            counted(left, "unanswered", course.are_counts_estimated),
            scope.narrowed(Field::Rcode, "none"),
        ),
    }
}

fn time_figure(course: &Course<'_>, scope: &Scope) -> Figure {
    let [median, most] = [0.5, 0.99].map(|share| quantile_ms(&course.times, share));
    let note = most.map_or("none was timed".into(), |_| format!("median; 99% within {}", format::rtt(most)));
    let figure = figure(course, "Response time", format::rtt(median), &note, course.are_times_estimated);
    let slow =
        course.times.buckets.range(SLOW_US..).fold(0, |sum: u64, (_, &count)| sum.saturating_add(count));
    match slow {
        0 => figure,
        _ => figure.link(
            counted(slow, "slow", course.are_times_estimated),
            scope.narrowed(Field::ResponseTimeUs, &format!("{SLOW_US}-")),
        ),
    }
}

fn sent_figure(course: &Course<'_>, total: &Sum<u64>) -> Figure {
    let mean = total
        .bytes
        .checked_div(total.responses)
        .map(|mean| format!("{} bytes a response", format::count(mean)));
    figure(course, "Sent", format::bytes(total.bytes), &mean.unwrap_or_default(), course.are_counts_estimated)
        .link("to whom", "#sent")
}

fn code_figure(course: &Course<'_>, total: &Sum<u64>, scope: &Scope, code: &'static str) -> Figure {
    let count = total.codes.get(code).copied().unwrap_or(0);
    let share = format::share(count as f64 / total.responses as f64);
    let figure = figure(course, code, share, "", course.are_counts_estimated);
    if count == 0 {
        figure
    } else {
        figure.link(
            counted(count, "responses", course.are_counts_estimated),
            scope.narrowed(Field::Rcode, code),
        )
    }
}

fn chart(course: &Course<'_>, title: &str, unit: Unit, is_estimate: bool) -> Chart {
    let title = if is_estimate { format!("{title}, estimated") } else { title.into() };
    let gaps =
        course.timeline.gaps().steps.into_iter().zip(&course.lacking).map(|(gap, &lacks)| gap || lacks);
    Chart::new(&title, unit, course.timeline.times.clone()).gaps(gaps.collect())
}

fn time_chart(course: &Course<'_>) -> Chart {
    let mut chart =
        chart(course, "Response time", Unit::Milliseconds, course.are_times_estimated).empty(NO_TIMES);
    for (name, share) in [("median", 0.5), ("99%", 0.99)] {
        chart.series(name, course.step_times.iter().map(|times| quantile_ms(times, share)));
    }
    if !course.are_times_estimated {
        chart.series("mean", course.step_times.iter().map(|times| Some(times.mean_us()? / 1e3)));
    }
    chart
}

fn sent_chart(course: &Course<'_>) -> Chart {
    let mut chart =
        chart(course, "Bits a second sent", Unit::PerSecond, course.are_counts_estimated).stacked();
    chart.series("sent", course.steps.iter().map(|step| Some(step.as_ref()?.bytes * 8.0)));
    chart
}

fn code_chart(course: &Course<'_>, total: &Sum<u64>) -> Chart {
    let mut chart = chart(course, "Codes a second", Unit::PerSecond, course.are_counts_estimated).stacked();
    let mut codes = Vec::from_iter(total.codes.keys());
    codes.sort_by_key(|code| std::cmp::Reverse(total.codes[*code]));
    let rest = codes.split_off(codes.len().min(MAX_LINES));
    // By name, so that each keeps its colour as ranks change.
    codes.sort();
    let mut add = |name: &str, codes: &[&String]| {
        let rate = |sum: &Sum<f64>| {
            codes.iter().filter_map(|code| sum.codes.get(*code)).fold(0.0, |sum, rate| sum + rate)
        };
        chart.series(name, course.steps.iter().map(|step| step.as_ref().map(rate)));
    };
    codes.iter().for_each(|code| add(code, &[code]));
    if !rest.is_empty() {
        add(&format!("{} others", rest.len()), &rest);
    }
    chart
}
