//! Compare and push.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::form::Pairs;
use super::{counted, locations, remote};
use crate::fleet::{self, Difference, Group, Problem};
use crate::web::{Admin, Form, Page};
use crate::{Collector, Result};

/// A location that has something to show.
struct Card {
    location: String,
    href: String,
    groups: Vec<Group>,
    problems: Vec<Problem>,
}

#[derive(Template)]
#[template(path = "manage/compare.html")]
struct Report<'a> {
    page: &'a Page,
    pushed: bool,
    cards: Vec<Card>,
    agreeing: Vec<String>,
}

impl<'a> Report<'a> {
    fn new(
        page: &'a Page,
        pushed: bool,
        all: impl Iterator<Item = (String, Vec<Difference>, Vec<Problem>)>,
    ) -> Self {
        let mut report = Self { page, pushed, cards: Vec::new(), agreeing: Vec::new() };
        for (location, differences, problems) in all {
            if differences.is_empty() && problems.is_empty() {
                report.agreeing.push(location);
            } else {
                let (href, groups) = (locations::href(&location), fleet::groups(&differences));
                report.cards.push(Card { location, href, groups, problems });
            }
        }
        report
    }

    fn differing(&self) -> usize {
        self.cards.iter().filter(|card| !card.groups.is_empty()).count()
    }

    fn failing(&self) -> usize {
        self.cards.iter().filter(|card| !card.problems.is_empty()).count()
    }

    fn locations(&self, count: usize) -> String {
        counted(count, "location")
    }
}

pub(super) fn selected(pairs: &[(String, String)]) -> Vec<String> {
    pairs.iter().filter(|(name, _)| name == "location").map(|(_, value)| value.trim().into()).collect()
}

pub(super) async fn compare(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let all = remote(&collector).await?.compare(&selected(&page.parameters)).await?;
    page.render(&Report::new(
        &page,
        false,
        all.into_iter().map(|one| (one.location, one.differences, one.problems)),
    ))
}

pub(super) async fn push(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    Form(pairs): Form<Pairs>,
) -> Result<Response> {
    let all = push_to_the_end(&collector, selected(&pairs), admin).await?;
    page.render(&Report::new(
        &page,
        true,
        all.into_iter().map(|one| (one.location, one.changes, one.problems)),
    ))
}

/// In a task of its own, so that a caller who hangs up leaves no push half done or unlogged.
pub(super) async fn push_to_the_end(
    collector: &Collector,
    only: Vec<String>,
    admin: Admin,
) -> Result<Vec<fleet::Pushed>> {
    let remote = remote(collector).await?;
    tokio::spawn(async move { remote.push(&only, &admin.name).await }).await.map_err(anyhow::Error::from)?
}
