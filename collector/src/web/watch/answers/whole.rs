//! What the overview, and the page of a location, a server, a network or a client, shows of answers.

use super::super::history::History;
use super::super::roster::Roster;
use super::super::watched::Steps;
use super::super::{messages, places};
use super::counts::{Counts, whole_of};
use super::course::Course;
use super::outcomes::Outcomes;
use super::tables::{self, SHOWN};
use crate::Result;
use crate::storage::Storage;
use crate::traffic::{Answer, Basis, BreakdownRow, Dimension, Field, Inquiry, Question};
use crate::web::{Page, Scope, Table};

pub(in crate::web::watch) struct Answers {
    pub outcomes: Outcomes,
    /// Codes, types and response times.
    pub tables: [Table; 3],
    pub domains: Table,
}

/// `question` is the history's. Where zones cannot follow the filter, one reading serves both.
pub(in crate::web::watch) async fn ask(
    store: &Storage,
    roster: &Roster,
    page: &Page,
    scope: &Scope,
    question: &Question,
) -> Result<(History, Answers)> {
    if scope.inquiry().fits(Basis::Zones) {
        from_zones(store, roster, page, scope, question).await
    } else {
        from_clients(store, roster, page, scope, question).await
    }
}

fn by_domain(page: &Page, scope: &Scope) -> Inquiry {
    scope.inquiry().by(&[], &[Field::Domain]).top(page.row_limit("domains", SHOWN))
}

fn sampled(page: &Page, scope: &Scope, field: Field, [whole, answer]: [&Answer<BreakdownRow>; 2]) -> Table {
    tables::by_field(page, scope, field, &Counts::estimated(answer, Some(field), &whole_of(whole)))
}

async fn from_zones(
    store: &Storage,
    roster: &Roster,
    page: &Page,
    scope: &Scope,
    question: &Question,
) -> Result<(History, Answers)> {
    let over_time = Inquiry::from(question.by(&[Dimension::Time, Dimension::Location]));
    // The servers' own counts go further back than zones and samples, and have the extended codes.
    let whole_servers = places(&scope.filter) == scope.filter;
    let own_counts =
        async { if whole_servers { messages::coded(store, page, scope).await.map(Some) } else { Ok(None) } };
    let domains = async {
        if whole_servers && scope.filter.server.is_empty() {
            return messages::busiest_names(store, page, scope).await;
        }
        let [whole, domains] =
            store.traffic.breakdown_together([&scope.inquiry(), &by_domain(page, scope)]).await?;
        Ok(sampled(page, scope, Field::Domain, [&whole, &domains]).notes(&domains.notes))
    };
    let (history, zones, own_counts, domains) = tokio::try_join!(
        History::ask(store, roster, question),
        store.traffic.zones(&over_time),
        own_counts,
        domains
    )?;

    let coarser = history.watched.unless_in(Steps::of(&zones), store, roster, question).await?;
    let timeline = coarser.as_ref().unwrap_or(&history.watched).timeline();
    let all = timeline.line(&history.traffic.rows, |_| true);
    let course =
        Course::of_zones(&timeline, &zones.rows).out_of(all.steps.iter().map(|sums| sums.counts.queries));
    let [codes, types] = own_counts.unwrap_or_else(|| {
        [tables::codes(page, scope, course.total.as_ref()), tables::types(page, scope, &zones.rows)]
    });
    let tables = [codes, types, tables::timed(page, scope, &course.times)];
    let outcomes = Outcomes::new(&course, scope, zones.notes);
    Ok((history, Answers { outcomes, tables, domains }))
}

async fn from_clients(
    store: &Storage,
    roster: &Roster,
    page: &Page,
    scope: &Scope,
    question: &Question,
) -> Result<(History, Answers)> {
    let mut all = scope.inquiry();
    all.question.step_s = question.step_s;
    let [types, times] = [Field::Qtype, Field::ResponseTimeUs].map(|field| all.by(&[], &[field]));
    let (course_of_times, domains) =
        (all.by(&[Dimension::Time], &[Field::ResponseTimeUs]), by_domain(page, scope));
    let over_time = Inquiry::from(question.clone());
    let (answered, [whole, types, times, course_of_times, domains]) = tokio::try_join!(
        store.traffic.answered(&over_time),
        store.traffic.breakdown_together([&all, &types, &times, &course_of_times, &domains])
    )?;
    let Answer { from, to, step_s, client_detail_aged_out, approximate, total_rows, next_offset, .. } =
        answered;
    let (rows, notes) = (answered.rows.iter().map(|row| row.traffic.clone()).collect(), answered.notes);
    let traffic = Answer {
        rows,
        total_rows,
        next_offset,
        from,
        to,
        step_s,
        client_detail_aged_out,
        approximate,
        notes,
    };
    let history = History::of(store, roster, question, traffic).await?;

    let timeline = history.timeline();
    let course = Course::of_clients(&timeline, &answered.rows).with_sampled_times(&course_of_times.rows);
    let tables = [
        tables::codes(page, scope, course.total.as_ref()),
        sampled(page, scope, Field::Qtype, [&whole, &types]),
        tables::sampled_times(page, scope, &times.rows),
    ];
    let domains = sampled(page, scope, Field::Domain, [&whole, &domains]).notes(&domains.notes);
    let outcomes = Outcomes::new(&course, scope, Vec::new());
    Ok((history, Answers { outcomes, tables, domains }))
}
