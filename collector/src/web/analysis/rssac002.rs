//! The page of RSSAC002 files: the days to download, and the newest to read.

use askama::Template;
use axum::response::Response;

use super::options;
use crate::Result;
use crate::analysis::rssac002::{self, Document, Metric, Options};
use crate::analysis::whole_days::whole_days;
use crate::time::{DAY_S, date_time, rfc3339};
use crate::traffic::{Filter, Question};
use crate::web::view::link;
use crate::web::{Moment, Page, Scope};

const SHOWN_DAYS: usize = 62;

struct DayFiles {
    date: String,
    is_partial: bool,
    /// Each metric's name and link.
    files: Vec<(&'static str, String)>,
}

#[derive(Template)]
#[template(path = "analysis/rssac002.html")]
struct View<'a> {
    page: &'a Page,
    scope: &'a Scope,
    options: &'a Options,
    days: Vec<DayFiles>,
    newest: Vec<Document>,
    is_filter_ignored: bool,
}

pub(super) async fn page(Moment(store): Moment, page: Page, scope: Scope) -> Result<Response> {
    let (store, options) = (&store, options::<Options>(page.pairs())?);
    let filter = rssac002::followed(&scope.filter);
    let stored = rssac002::days(store, &scope.question()).await?;
    let start = stored.last().map_or(0, |day| day.start);
    let of_newest = Question { filter: filter.clone(), ..Question::between(start, start + DAY_S) };
    let newest = rssac002::report(store, &of_newest, &options).await?.documents;
    let whole = whole_days(store, &Filter { anycast: Vec::new(), ..filter.clone() }).await?;

    let days = stored.iter().rev().take(SHOWN_DAYS).map(|day| {
        let (from, to) = (rfc3339(day.start), rfc3339(day.start + DAY_S));
        let file = |metric: Metric| {
            let own = [
                ("metric", metric.name()),
                ("from", &from),
                ("to", &to),
                ("service_name", &options.service_name),
            ];
            let filters =
                page.pairs().filter(|(name, _)| ["location", "server", "anycast", "service"].contains(name));
            (metric.name(), link("/api/v1/analysis/rssac002", own.into_iter().chain(filters)))
        };
        DayFiles {
            date: date_time(day.start).date_naive().to_string(),
            is_partial: !whole.contains(&day.start),
            files: newest.iter().map(|document| file(document.metric)).collect(),
        }
    });
    let (days, is_filter_ignored) = (days.collect(), filter != scope.filter);
    page.render(&View { page: &page, scope: &scope, options: &options, days, newest, is_filter_ignored })
}
