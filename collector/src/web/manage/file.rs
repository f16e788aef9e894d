//! The fleet as a file: download, dry run and apply.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::form::{Pairs, Typed};
use super::save;
use crate::fleet::{self, Description, Difference, Edit, Group, Missing};
use crate::web::{Admin, Form, Page};
use crate::{Collector, Result};

#[derive(Template)]
#[template(path = "manage/file.html")]
struct FilePage<'a> {
    page: &'a Page,
    form: &'a Typed,
    /// What a dry run found, or what was saved.
    groups: Option<Vec<Group>>,
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let text = collector.store.control.fleet().await?.describe().to_toml()?;
    let form = Typed::prefilled([("file", text), ("missing", "refuse".into())]);
    page.render(&FilePage { page: &page, form: &form, groups: None })
}

pub(super) async fn submit(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    Form(pairs): Form<Pairs>,
) -> Result<Response> {
    let mut form = Typed::submitted(pairs, &page, &collector.store)?;
    let text = form.all("file").next().unwrap_or_default().to_owned();
    let choices = [("keep", Missing::Keep), ("retire", Missing::Retire)];
    let missing = choices.into_iter().find(|(word, _)| form.has("missing", word)).unwrap_or_default().1;
    let outcome = match Description::from_toml(text.as_bytes(), "the file") {
        Ok(description) => apply(&collector, description, missing, !form.is_on("apply"), &admin).await,
        Err(error) => Err(error),
    };
    let groups = match outcome {
        Ok(differences) => Some(fleet::groups(&differences)),
        Err(error) => form.refuse(error).map(|()| None)?,
    };
    // Text that may hold a secret is not sent back. The page's script keeps it in the browser.
    if ["token", "password", "@"].iter().any(|word| text.to_lowercase().contains(word)) {
        form.set("file", String::new());
    }
    form.answer(&page, &FilePage { page: &page, form: &form, groups })
}

pub(super) async fn apply(
    collector: &Collector,
    description: Description,
    missing: Missing,
    dry_run: bool,
    admin: &Admin,
) -> Result<Vec<Difference>> {
    let edit = Edit::Apply(description, missing);
    if dry_run {
        collector.store.control.fleet().await?.preview(&edit)
    } else {
        save(collector, &edit, &admin.name).await
    }
}
