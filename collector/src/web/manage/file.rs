//! The fleet as a file: download, dry run and apply.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::save;
use crate::control::changes::{Stale, Subject};
use crate::fleet::{self, Difference, Group, Missing, WholeDescription};
use crate::web::{Admin, Form, Page};
use crate::{Collector, Result};

#[derive(Template)]
#[template(path = "manage/file.html")]
struct FilePage<'a> {
    page: &'a Page,
    form: &'a Form,
    /// What overtook the dry run whose Apply button was pressed.
    stale: Option<Stale>,
    /// What a dry run found, or what was saved.
    groups: Option<Vec<Group>>,
}

impl FilePage<'_> {
    fn mistake(&self) -> Option<String> {
        let labelled = [("file", "The file"), ("missing", "Locations and anycasts that the file lacks")];
        labelled
            .iter()
            .find_map(|(field, label)| self.form.error(field, label))
            .or_else(|| self.form.summary())
    }
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let text = collector.store.control.wanted().await?.describe().to_toml()?;
    let form = Form::prefilled([("file", text), ("missing", "refuse".into())]);
    page.render(&FilePage { page: &page, form: &form, stale: None, groups: None })
}

pub(super) async fn submit(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    mut form: Form,
) -> Result<Response> {
    let version = collector.store.control.version(Subject::Fleet).await?;
    let (mut outcome, mut stale) = (run(&collector, &admin, &form).await, None);
    if let Some(refusal) = outcome.as_ref().err().and_then(Stale::behind).cloned() {
        form.refuse(refusal.clone().into())?;
        form.forget("apply");
        (outcome, stale) = (run(&collector, &admin, &form).await, Some(refusal));
    }
    let mut form = form.showing(version);
    let groups = match outcome {
        Ok(differences) => Some(fleet::groups(&differences)),
        Err(error) => form.refuse(error).map(|()| None)?,
    };
    // Text that may hold a secret is not sent back. The page's script keeps it in the browser.
    let text = form.verbatim("file").to_lowercase();
    if ["token", "password", "@"].iter().any(|word| text.contains(word)) {
        form.forget("file");
    }
    form.answer(&page, &FilePage { page: &page, form: &form, stale, groups })
}

async fn run(collector: &Collector, admin: &Admin, form: &Form) -> Result<Vec<Difference>> {
    let description = match form.uploads.first() {
        Some(upload) => WholeDescription::from_toml(&upload.bytes, &upload.file_name)?,
        None => WholeDescription::from_toml(form.verbatim("file").as_bytes(), "the file")?,
    };
    let missing = form.word("missing")?.unwrap_or_default();
    apply(collector, description, missing, !form.is_on("apply"), admin).await
}

pub(super) async fn apply(
    collector: &Collector,
    description: WholeDescription,
    missing: Missing,
    dry_run: bool,
    admin: &Admin,
) -> Result<Vec<Difference>> {
    let edit = description.into_edit(missing, None)?;
    if dry_run {
        collector.store.control.wanted().await?.edit(&edit)
    } else {
        save(collector, &edit, admin).await
    }
}
