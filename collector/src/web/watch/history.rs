//! Traffic over time, split by one key at a time into the lines of a chart.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::roster::{Roster, Server, server_of};
use super::timeline::{Expected, Line, Timeline, grouped};
use super::{of_places, places};
use crate::Result;
use crate::model::{Family, Sums};
use crate::storage::Storage;
use crate::time::MINUTE_S;
use crate::traffic::{Answer, Dimension, Question, TallyRow, TrafficRow};
use crate::web::{Chart, Unit, format};

/// The theme has this many colours, and a grey for the rest.
pub(super) const MAX_LINES: usize = 8;
/// A note names no more servers than this.
const MAX_NAMED: usize = 12;

type NamedLine = (String, Line);

pub(in crate::web) struct History {
    pub traffic: Answer<TrafficRow>,
    observed: Answer<TallyRow>,
    expected: Expected,
    /// Whole servers are shown, so one without queries is worth a line at zero.
    shows_idle_places: bool,
}

impl History {
    /// `question` is by time, location and any other keys. `store` is at one moment, or a window that is
    /// stored between two answers would skew a rate.
    pub async fn ask(store: &Storage, roster: &Roster, question: &Question) -> Result<Self> {
        let by_server = of_places(question).by(&[Dimension::Time, Dimension::Location, Dimension::Server]);
        let (traffic, mut observed) =
            tokio::try_join!(store.traffic.answer(question), observe(store, &by_server))?;
        // Client detail is kept more coarsely than the rest, and the two must have the same steps.
        let (from, to) = (Some(traffic.from.timestamp()), Some(traffic.to.timestamp()));
        if (observed.from, observed.to, observed.step_s) != (traffic.from, traffic.to, traffic.step_s) {
            observed =
                observe(store, &Question { from, to, step_s: traffic.step_s, ..by_server.clone() }).await?;
        }
        let outside =
            |from, to| Question { from, to, ..by_server.by(&[Dimension::Location, Dimension::Server]) };
        let (before, after) = (outside(None, from), outside(to, None));
        let (earlier, mut later) = tokio::try_join!(servers(store, &before), servers(store, &after))?;
        later.extend(roster.servers());
        Ok(Self {
            traffic,
            observed,
            expected: Expected {
                earlier,
                later,
                failing: roster.failing(),
                settled: roster.settled,
                now: roster.now,
            },
            shows_idle_places: places(&question.filter) == question.filter,
        })
    }

    pub fn timeline(&self) -> Timeline<'_> {
        let Answer { from, to, step_s, .. } = &self.traffic;
        let range = from.timestamp()..to.timestamp();
        Timeline::new(range, step_s.unwrap_or(MINUTE_S), &self.observed.rows, &self.expected)
    }

    pub fn is_empty(&self) -> bool {
        self.traffic.rows.is_empty() && self.observed.rows.is_empty()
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
        let named = format::some_of(timeline.gaps().servers, MAX_NAMED);
        if named.is_empty() {
            return self.traffic.notes.clone();
        }
        let gaps = format!("Hatched where {named} went unwatched. Sums lack any traffic there.");
        [&self.traffic.notes[..], &[gaps]].concat()
    }
}

async fn observe(store: &Storage, question: &Question) -> Result<Answer<TallyRow>> {
    store.traffic.tallies(Family::Health, &["observed_ms"], question).await
}

/// Those that were watched at any time of a question's range.
async fn servers(store: &Storage, question: &Question) -> Result<BTreeSet<Server>> {
    Ok(observe(store, question).await?.rows.into_iter().map(server_of).collect())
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
