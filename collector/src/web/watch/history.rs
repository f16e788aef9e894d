//! Traffic over time, split by one key at a time into the lines of a chart.

use std::cmp::Reverse;

use super::timeline::{Line, Timeline, grouped};
use super::{of_places, places};
use crate::Result;
use crate::model::{Family, Sums};
use crate::storage::Storage;
use crate::time::{self, MINUTE_S};
use crate::traffic::{Answer, Dimension, Question, TallyRow, TrafficRow};
use crate::web::{Chart, Unit, format};

/// The theme has this many colours, and a grey for the rest.
pub(super) const MAX_LINES: usize = 8;
/// How long after its minute a window may take to be sealed and pulled, beyond the pull frequency.
const DELIVERY_S: i64 = 30;

type NamedLine = (String, Line);

pub(super) struct History {
    pub traffic: Answer<TrafficRow>,
    observed: Answer<TallyRow>,
    settled: i64,
    /// Whole servers are shown, so one without queries is worth a line at zero.
    shows_idle_places: bool,
}

impl History {
    /// `question` is by time, location and any other keys.
    pub async fn ask(store: &Storage, question: &Question) -> Result<Self> {
        let now = time::now();
        let settled = now - MINUTE_S - DELIVERY_S - i64::from(store.control.schedule().await?.frequency_s);
        let by_server = of_places(question).by(&[Dimension::Time, Dimension::Location, Dimension::Server]);
        let observe =
            async |question| store.traffic.tallies(Family::Health, &["observed_ms"], question).await;
        let both = async || tokio::try_join!(store.traffic.answer(question), observe(&by_server));

        // A window that is stored between the two answers would be in one of them only, and skew a rate.
        let recent_parts = async || store.traffic.part_ids(settled, i64::MAX).await;
        let before = recent_parts().await?;
        let (mut traffic, mut observed) = both().await?;
        if recent_parts().await? != before {
            (traffic, observed) = both().await?;
        }
        // Client detail is kept more coarsely than the rest, and the two must have the same steps.
        let (from, to) = (Some(traffic.from.timestamp()), Some(traffic.to.timestamp()));
        let like_traffic = Question { from, to, step_s: traffic.step_s, ..by_server.clone() };
        if (observed.from, observed.to, observed.step_s) != (traffic.from, traffic.to, traffic.step_s) {
            observed = observe(&like_traffic).await?;
        }
        Ok(Self {
            traffic,
            observed,
            settled,
            shows_idle_places: places(&question.filter) == question.filter,
        })
    }

    pub fn timeline(&self) -> Timeline<'_> {
        let Answer { from, to, step_s, .. } = &self.traffic;
        Timeline::new(
            from.timestamp(),
            to.timestamp(),
            step_s.unwrap_or(MINUTE_S),
            &self.observed.rows,
            self.settled,
        )
    }

    pub fn is_empty(&self) -> bool {
        self.traffic.rows.is_empty() && self.observed.rows.is_empty()
    }

    /// A line for each value of a key, the busiest first. `anycast` also stands in for the IP version.
    pub fn split<'a>(&'a self, timeline: &Timeline<'a>, key: Dimension) -> Vec<NamedLine> {
        let name_of = |(location, server): (&str, Option<&str>)| match key {
            Dimension::Location => Some(location.to_owned()),
            Dimension::Server => server.map(String::from),
            _ => None,
        };
        let mut groups = grouped(&self.traffic.rows, |row| label(row, key));
        for name in timeline.places().filter(|_| self.shows_idle_places).filter_map(name_of) {
            groups.entry(name).or_default();
        }
        let mut lines = Vec::from_iter(groups.into_iter().map(|(name, rows)| {
            let line = timeline.line(rows, |(location, server)| match key {
                Dimension::Location => server.is_none() && location == name,
                Dimension::Server => server == Some(&name),
                _ => server.is_none(),
            });
            (name, line)
        }));
        lines.sort_by_key(|(_, line)| Reverse(line.total.counts.queries));
        lines
    }

    /// The answer's own notes, and a word on gaps.
    pub fn notes(&self, timeline: &Timeline<'_>) -> Vec<String> {
        let servers = Vec::from_iter(timeline.gaps().servers);
        let named = match servers.len() {
            0 => return self.traffic.notes.clone(),
            1..=4 => servers.join(", "),
            count => format!("{} and {} more", servers[..3].join(", "), count - 3),
        };
        let gaps = format!("Hatched where {named} went unwatched. Sums lack any traffic there.");
        [&self.traffic.notes[..], &[gaps]].concat()
    }
}

/// A row's value of one key, as a legend shows it.
pub(super) fn label(row: &TrafficRow, key: Dimension) -> String {
    let text = match key {
        Dimension::Time => None,
        Dimension::Location => row.location.clone(),
        Dimension::Server => row.server.clone(),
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
