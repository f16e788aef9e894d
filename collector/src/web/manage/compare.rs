//! Compare and push.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use ring::digest::{SHA256, digest};

use super::{counted, locations, remote};
use crate::control::changes::{Subject, Version};
use crate::fleet::{self, Difference, Group, Problem, Remote};
use crate::web::{Admin, Form, Page};
use crate::{Collector, Error, Result};

/// A location that has something to show.
struct Card {
    location: String,
    href: String,
    groups: Vec<Group>,
    digest: String,
    problems: Vec<Problem>,
}

impl Card {
    fn is_too_old(&self) -> bool {
        self.problems.iter().any(Problem::is_age)
    }

    fn is_unreadable(&self) -> bool {
        !self.problems.iter().all(Problem::is_age)
    }
}

#[derive(Template)]
#[template(path = "manage/compare.html")]
struct Report<'a> {
    page: &'a Page,
    /// The push that was refused, if one was.
    form: &'a Form,
    version: Version,
    pushed: bool,
    cards: Vec<Card>,
    agreeing: Vec<String>,
}

impl<'a> Report<'a> {
    fn new(
        page: &'a Page,
        form: &'a Form,
        version: Version,
        pushed: bool,
        all: impl Iterator<Item = (String, Vec<Difference>, Vec<Problem>)>,
    ) -> Self {
        let mut report = Self { page, form, version, pushed, cards: Vec::new(), agreeing: Vec::new() };
        for (location, differences, problems) in all {
            if differences.is_empty() && problems.is_empty() {
                report.agreeing.push(location);
            } else {
                let (href, groups) = (locations::href(&location), fleet::groups(&differences));
                let digest = digest_of(&differences);
                report.cards.push(Card { location, href, groups, digest, problems });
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

    fn unreadable(&self) -> usize {
        self.cards.iter().filter(|card| card.is_unreadable()).count()
    }

    fn too_old(&self) -> usize {
        self.cards.iter().filter(|card| card.is_too_old()).count()
    }

    fn locations(&self, count: usize) -> String {
        counted(count, "location")
    }
}

pub(super) fn selected(pairs: &[(String, String)]) -> Vec<String> {
    pairs.iter().filter(|(name, _)| name == "location").map(|(_, value)| value.trim().into()).collect()
}

/// What a Push button carries, to tell whether the servers still differ as its page showed.
fn digest_of(differences: &[Difference]) -> String {
    hex::encode(digest(&SHA256, format!("{differences:?}").as_bytes()))
}

async fn comparison(collector: &Collector, page: &Page, form: &Form) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let all = remote(collector).await?.compare(&selected(&page.parameters)).await?;
    let all = all.into_iter().map(|one| (one.location, one.differences, one.problems));
    form.answer(page, &Report::new(page, form, version, false, all))
}

pub(super) async fn compare(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    comparison(&collector, &page, &Form::default()).await
}

/// Refuses if the fleet or the servers have changed since the comparison that the form came from.
async fn require_as_shown(remote: &Remote, only: &[String], admin: &Admin, form: &Form) -> Result<()> {
    admin.store.control.require_unchanged(Subject::Fleet).await?;
    let shown = Vec::from_iter(form.all("shown"));
    let now = if shown.is_empty() { Vec::new() } else { remote.compare(only).await? };
    match now
        .iter()
        .find(|one| !one.differences.is_empty() && !shown.contains(&&*digest_of(&one.differences)))
    {
        Some(one) => Err(Error::Conflict(format!(
            "the servers at {} changed after the comparison. Here is a new one.",
            one.location
        ))),
        None => Ok(()),
    }
}

pub(super) async fn push(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    mut form: Form,
) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let (remote, only) =
        (remote(&collector).await?, Vec::from_iter(form.all("location").map(|name| name.trim().into())));
    if let Err(error) = require_as_shown(&remote, &only, &admin, &form).await {
        form.refuse(error)?;
        return comparison(&collector, &page, &form).await;
    }
    let all = push_to_the_end(remote, only, admin.name).await?;
    let all = all.into_iter().map(|one| (one.location, one.changes, one.problems));
    page.render(&Report::new(&page, &form, version, true, all))
}

/// In a task of its own, so that a caller who hangs up leaves no push half done or unlogged.
pub(super) async fn push_to_the_end(
    remote: Remote,
    only: Vec<String>,
    actor: String,
) -> Result<Vec<fleet::Pushed>> {
    tokio::spawn(async move { remote.push(&only, &actor).await }).await.map_err(anyhow::Error::from)?
}
