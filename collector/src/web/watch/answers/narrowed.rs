//! A page that is narrowed by what was asked or answered: that of a zone, a domain, a code or a type.

use std::collections::{BTreeMap, BTreeSet};

use askama::Template;
use axum::response::Response;

use super::super::history::MAX_LINES;
use super::super::roster::Roster;
use super::super::timeline::Timeline;
use super::super::watched::{Steps, Watched, gap_note};
use super::counts::{ClientCode, Count, Counts, Exact, estimated_from, exactly};
use super::course::Course;
use super::outcomes::Outcomes;
use super::sampled::Sampled;
use super::tables::{self, SHOWN};
use super::{samples, sent};
use crate::Result;
use crate::storage::Storage;
use crate::traffic::Dimension::{Asn, Client, Location, Server, Time};
use crate::traffic::{Basis, Field, Inquiry, Value};
use crate::web::{Chart, Figure, Page, Scope, Table, Unit, format};

#[derive(Template)]
#[template(path = "watch/narrowed.html")]
struct Narrowed<'a> {
    page: &'a Page,
    scope: &'a Scope,
    title: String,
    subtitle: String,
    notes: BTreeSet<String>,
    /// `None` if nothing matches.
    found: Option<Found>,
}

struct Found {
    figures: Vec<Figure>,
    outcomes: Outcomes,
    chart: Chart,
    /// Who asks, for what, and where.
    pairs: [Table; 6],
    coded: [Table; 3],
    sent: Table,
}

/// `heading` is that of the page without the filters on fields, if it is about something.
pub(in crate::web::watch) async fn show(
    store: &Storage,
    roster: &Roster,
    page: &Page,
    scope: &Scope,
    heading: Option<String>,
) -> Result<Response> {
    let (mut all, code) = (scope.inquiry(), ClientCode::of(page));
    all.question.step_s = scope.over_time(&[]).step_s;
    let top = |id, keys: &[_], fields: &[_]| all.by(keys, fields).top(page.row_limit(id, SHOWN));
    let over_time = all.by(&[Time, Location], &[]);
    let (networks, clients) = (top("networks", &[Asn], &[]), top("clients", &[Client], &[]));
    let (servers, zones) = (top("answering", &[Server, Location], &[]), top("zones", &[], &[Field::Zone]));
    let has_zone_sums = all.fits(Basis::Zones) && !all.filters(Field::Rcode) && !all.filters(Field::Qtype);

    let sums =
        async { if has_zone_sums { store.traffic.zones(&over_time).await.map(Some) } else { Ok(None) } };
    let exact_course =
        async { if has_zone_sums { Ok(None) } else { exactly(store, &over_time, code).await } };
    let (sums, exact_course, exact_codes, exact_networks, exact_clients, exact_servers, exact_zones, sampled) =
        tokio::try_join!(
            sums,
            exact_course,
            exact_codes(store, &all),
            exactly(store, &networks, code),
            exactly(store, &clients, code),
            exactly(store, &servers, code),
            exactly(store, &zones, code),
            Sampled::ask(store, page, scope, &all, [&networks, &clients, &servers, &zones], has_zone_sums),
        )?;

    let mut notes = BTreeSet::from_iter(sampled.notes.iter().cloned());
    let mut exact = |exact: Exact| {
        notes.extend(exact.notes);
        (exact.counts, exact.steps)
    };
    let of_sums = sums.as_ref().map(|sums| Exact {
        counts: Counts::of_zones(&sums.rows, None),
        steps: Steps::of(sums),
        notes: sums.notes.clone(),
    });
    let (counted, steps) = match of_sums.or(exact_course) {
        Some(course) => exact(course),
        None => (sampled.counts(&sampled.course, None), Steps::of(&sampled.course)),
    };
    let [by_network, by_client, by_server, by_zone] = &sampled.rankings;
    let mut choose = |found: Option<Exact>, answer, field| {
        found.map_or_else(|| sampled.counts(answer, field), |found| exact(found).0)
    };
    let pairs = [
        choose(exact_networks, by_network, None)
            .table(page, "networks", ["Networks", "Network"], |row| scope.cell(Asn, &row.keys)),
        tables::by_field(page, scope, Field::Domain, &sampled.counts(&sampled.domains, Some(Field::Domain))),
        choose(exact_clients, by_client, None)
            .table(page, "clients", ["Clients", "Client"], |row| scope.cell(Client, &row.keys)),
        tables::by_field(page, scope, Field::Name, &sampled.counts(&sampled.names, Some(Field::Name))),
        choose(exact_servers, by_server, None).table(page, "answering", ["Servers", "Server"], |row| {
            scope
                .cell(Server, &row.keys)
                .detail(format!("at {}", row.keys.location.as_deref().unwrap_or_default()))
        }),
        tables::by_field(page, scope, Field::Zone, &choose(exact_zones, by_zone, Some(Field::Zone))),
    ];

    let watched = Watched::ask(store, roster, &all.question, steps).await?;
    let course_steps = sums.as_ref().map_or(Steps::of(&sampled.course), Steps::of);
    let coarser = watched.unless_in(course_steps, store, roster, &all.question).await?;
    let timeline = coarser.as_ref().unwrap_or(&watched).timeline();
    let by_code = |field, answer| match &exact_codes {
        Some((own, counts)) if *own == field => tables::by_field(page, scope, field, counts),
        _ => tables::by_field(page, scope, field, &sampled.counts(answer, Some(field))),
    };
    let (course, coded) = match &sums {
        Some(sums) => {
            let course = Course::of_zones(&timeline, &sums.rows);
            let codes = tables::codes(page, scope, course.total.as_ref());
            let times = tables::timed(page, scope, &course.times);
            (course, [codes, tables::types(page, scope, &sums.rows), times])
        }
        None => (
            Course::of_samples(&timeline, &sampled.course.rows)
                .with_sampled_times(&sampled.course_of_times.rows),
            [
                by_code(Field::Rcode, &sampled.codes),
                by_code(Field::Qtype, &sampled.types),
                tables::sampled_times(page, scope, &sampled.times.rows),
            ],
        ),
    };
    let found = (counted.total > 0 || sampled.whole.samples > 0).then(|| {
        let location = |row: &Count| row.keys.location.clone().unwrap_or_default();
        let title = format!("{} a second by location", counted.unit);
        let mut outcomes = Outcomes::new(&course, scope, Vec::new());
        Found {
            figures: [total_figure(&counted, sampled.error)]
                .into_iter()
                .chain(outcomes.take_figures())
                .collect(),
            outcomes,
            chart: rate_chart(&title, &watched.timeline(), &counted, location),
            pairs,
            coded,
            sent: sent::by_samples(page, scope, &sampled.sent, &sampled.whole),
        }
    });
    let (title, subtitle) = titles(page, heading);
    page.render(&Narrowed { page, scope, title, subtitle, notes, found })
}

/// The exact counts of the codes or the types that a page is narrowed to, if there are any.
async fn exact_codes(store: &Storage, all: &Inquiry) -> Result<Option<(Field, Counts)>> {
    let field = [Field::Rcode, Field::Qtype].into_iter().find(|&field| all.filters(field));
    let Some(field) = field else { return Ok(None) };
    Ok(exactly(store, &all.by(&[], &[field]), None).await?.map(|exact| (field, exact.counts)))
}

fn total_figure(counts: &Counts, error: f64) -> Figure {
    let total = format::count(counts.total);
    match counts.samples {
        None => Figure::new(counts.unit, total, "counted exactly"),
        Some(samples) => {
            let note = format!(
                "± {}, {}",
                format::count(error.ceil() as u64),
                estimated_from(samples).to_lowercase()
            );
            Figure::new(counts.unit, format!("≈ {total}"), note)
        }
    }
}

/// From counts by time and location, with an area for each `name`. A step without a row stays blank, since
/// it may have had queries that no sample or zone has.
pub(super) fn rate_chart(
    title: &str,
    timeline: &Timeline<'_>,
    counts: &Counts,
    name: impl Fn(&Count) -> String,
) -> Chart {
    let mut totals = BTreeMap::<String, f64>::new();
    counts.rows.iter().for_each(|row| *totals.entry(name(row)).or_default() += row.count as f64);
    let mut names = Vec::from_iter(totals.keys().cloned());
    names.sort_by(|one, other| totals[other].total_cmp(&totals[one]));
    let rest = names.split_off(names.len().min(MAX_LINES));
    names.sort();
    let mut lines = vec![vec![None; timeline.times.len()]; names.len() + 1];
    for row in &counts.rows {
        let Some((step, seconds)) = timeline.watched(&row.keys) else { continue };
        let line = names.binary_search(&name(row)).unwrap_or(names.len());
        *lines[line][step].get_or_insert(0.0) += row.count as f64 / seconds;
    }
    names.extend((!rest.is_empty()).then(|| format!("{} others", rest.len())));
    let title = if counts.samples.is_some() { format!("{title}, estimated") } else { title.into() };
    let mut chart =
        Chart::new(&title, Unit::PerSecond, timeline.times.clone()).stacked().gaps(timeline.gaps().steps);
    names.into_iter().zip(lines).for_each(|(name, line)| chart.series(name, line));
    chart.notes(gap_note(timeline).as_slice())
}

/// The page's subject, and what else it is narrowed to.
fn titles(page: &Page, heading: Option<String>) -> (String, String) {
    let subject = page.path.strip_prefix('/').and_then(Field::named);
    let mut filters =
        Vec::from_iter(page.pairs().filter_map(|(name, value)| Some((Field::named(name)?, value))));
    filters.sort_by_key(|&(field, _)| Some(field) != subject);
    let mut words = filters.iter().map(|&(field, value)| match (field, value) {
        (Field::Rcode, "none") => "Unanswered".into(),
        (Field::Rcode | Field::Qtype, _) => {
            value.parse().map_or(value.to_owned(), |code: u16| field.text(&Value::Number(code.into())))
        }
        (Field::Zone | Field::Domain | Field::Name, _) => value.to_owned(),
        (Field::ResponseTimeUs, _) => {
            let time = |us: &str| us.parse().ok().map(|us: f64| format::rtt(Some(us / 1e3)));
            match value.split_once('-').map(|(from, to)| (time(from), time(to))) {
                Some((Some(from), None)) => format!("Answers after {from} or more"),
                Some((Some(from), Some(to))) => format!("Answers after {from} to {to}"),
                _ => format!("Response time {value} µs"),
            }
        }
        _ => format!("{} {value}", format::sentence(field.name())),
    });
    let title = heading.or_else(|| words.next()).unwrap_or_default();
    let kind = subject.filter(|&field| filters.iter().any(|&(own, _)| own == field));
    (
        title,
        Vec::from_iter(kind.map(|field| format::sentence(field.name())).into_iter().chain(words)).join(" · "),
    )
}
