//! Traffic over time, split by one key at a time into the lines of a chart.

use std::cmp::Reverse;

use super::places;
use super::roster::Roster;
use super::timeline::{Line, Timeline, grouped};
use super::watched::{Steps, Watched, gap_note};
use crate::Result;
use crate::model::Sums;
use crate::storage::Storage;
use crate::traffic::{Answer, Dimension, Question, TrafficRow};
use crate::web::{Chart, Unit, format};

/// The theme has this many colours, and a grey for the rest.
pub(super) const MAX_LINES: usize = 8;

type NamedLine = (String, Line);

pub(in crate::web) struct History {
    pub traffic: Answer<TrafficRow>,
    pub(super) watched: Watched,
    /// Whole servers are shown, so one without queries is worth a line at zero.
    shows_idle_places: bool,
}

impl History {
    /// `question` is by time, location and any other keys. `store` is at one moment, or a window that is
    /// stored between two answers would skew a rate.
    pub async fn ask(store: &Storage, roster: &Roster, question: &Question) -> Result<Self> {
        Self::of(store, roster, question, store.traffic.answer(question).await?).await
    }

    /// The same, given the question's answer.
    pub(super) async fn of(
        store: &Storage,
        roster: &Roster,
        question: &Question,
        traffic: Answer<TrafficRow>,
    ) -> Result<Self> {
        let watched = Watched::ask(store, roster, question, Steps::of(&traffic)).await?;
        Ok(Self { traffic, watched, shows_idle_places: places(&question.filter) == question.filter })
    }

    pub fn timeline(&self) -> Timeline<'_> {
        self.watched.timeline()
    }

    pub fn is_empty(&self) -> bool {
        self.traffic.rows.is_empty() && self.watched.is_empty()
    }

    /// A line for each value of a key, the busiest first. `anycast` also stands in for the IP version.
    pub(super) fn split<'a>(&'a self, timeline: &Timeline<'a>, key: Dimension) -> Vec<NamedLine> {
        let servers = timeline.server_names();
        let name_of = |(location, server): (&str, Option<&str>)| match key {
            Dimension::Location => Some(location.to_owned()),
            Dimension::Server => servers.get(&(location, server?)).cloned(),
            _ => None,
        };
        let mut groups = grouped(&self.traffic.rows, |row| {
            let place = (row.location.as_deref().unwrap_or_default(), row.server.as_deref());
            name_of(place).unwrap_or_else(|| label(row, key))
        });
        for name in timeline.places().filter(|_| self.shows_idle_places).filter_map(name_of) {
            groups.entry(name).or_default();
        }
        let mut lines = Vec::from_iter(groups.into_iter().map(|(name, rows)| {
            let line = timeline.line(rows, |place @ (_, server)| match key {
                Dimension::Server => name_of(place).is_some_and(|own| own == name),
                Dimension::Location => place == (&name, None),
                _ => server.is_none(),
            });
            (name, line)
        }));
        lines.sort_by_key(|(_, line)| Reverse(line.total.counts.queries));
        lines
    }

    /// The answer's own notes, and a word on gaps.
    pub fn notes(&self, timeline: &Timeline<'_>) -> Vec<String> {
        self.traffic.notes.iter().cloned().chain(gap_note(timeline)).collect()
    }
}

/// A row's value of one key, as a legend shows it.
pub(super) fn label(row: &TrafficRow, key: Dimension) -> String {
    let text = match key {
        Dimension::Time => None,
        Dimension::Location => row.location.clone(),
        Dimension::Server => row.server.clone().filter(|name| !name.is_empty()),
        Dimension::Anycast => row.anycast.clone(),
        Dimension::Service => row.service.clone(),
        Dimension::IpVersion => ip_version(row).map(|version| format!("IPv{version}")),
        Dimension::Asn => row.asn.map(format::asn),
        Dimension::Country => row.country.clone().flatten(),
        Dimension::Subregion => row.subregion.flatten().map(String::from),
        Dimension::Region => row.region.flatten().map(String::from),
        Dimension::Client => row.client.clone().flatten(),
    };
    text.unwrap_or_else(|| "Unknown".into())
}

fn ip_version(row: &TrafficRow) -> Option<u8> {
    let of_anycast = || Some(catchment_protocol::anycast::split_label(row.anycast.as_deref()?)?.1);
    row.ip_version.or_else(of_anycast)
}

/// The busiest lines, by name so that each keeps its colour as ranks change, and the rest.
fn leaders(lines: &[NamedLine]) -> (Vec<&NamedLine>, &[NamedLine]) {
    let (busiest, rest) = lines.split_at(if lines.len() > MAX_LINES + 1 { MAX_LINES } else { lines.len() });
    let mut busiest = Vec::from_iter(busiest);
    busiest.sort_by_key(|(name, _)| name);
    (busiest, rest)
}

/// Queries a second, stacked.
pub(super) fn rate_chart(title: &str, timeline: &Timeline<'_>, lines: &[NamedLine]) -> Chart {
    let mut chart = Chart::new(title, Unit::PerSecond, timeline.times.clone())
        .stacked()
        .gaps(timeline.gaps().steps)
        .empty("No queries in this range.");
    let (busiest, rest) = leaders(lines);
    busiest.into_iter().for_each(|(name, line)| chart.series(name, line.rates.iter().copied()));
    if !rest.is_empty() {
        let sum = |step| rest.iter().filter_map(|(_, line)| line.rates[step]).reduce(|sum, rate| sum + rate);
        chart.series(format!("{} others", rest.len()), (0..timeline.times.len()).map(sum));
    }
    chart
}

/// A figure of each of the busiest lines.
pub(super) fn line_chart(
    title: &str,
    unit: Unit,
    timeline: &Timeline<'_>,
    lines: &[NamedLine],
    figure: fn(&Sums) -> Option<f64>,
) -> Chart {
    let mut chart = Chart::new(title, unit, timeline.times.clone());
    leaders(lines).0.into_iter().for_each(|(name, line)| chart.series(name, line.steps.iter().map(figure)));
    chart
}
