//! Export to Elasticsearch: its settings, its outbox, and the documents that were set aside.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use bytesize::ByteSize;

use crate::control::changes::Subject;
use crate::export::{self, ClusterReport, ClusterSettings, ExportStatus, Owner, ProblemKind, SavedSettings};
use crate::storage::Storage;
use crate::web::{Admin, Cell, Form, Page, Table, format, redirect_with_notice};
use crate::{Collector, Error, Result};

const PATH: &str = "/collection/elasticsearch";
pub(super) const MAX_SET_ASIDE: u32 = 1_000;

pub(super) async fn claim_prefix(store: &Storage) -> Result<Option<Owner>> {
    let settings = export::settings(store).await?.settings;
    if !settings.is_on() {
        return Err(Error::Conflict("no cluster is set; set one first".into()));
    }
    export::take_over(store, &settings).await
}

#[derive(Template)]
#[template(path = "manage/cluster.html")]
struct ClusterPage<'a> {
    page: &'a Page,
    form: &'a Form,
    saved: SavedSettings<ClusterSettings>,
    status: ExportStatus,
    /// What the cluster in the form said when it was tried.
    report: Option<ClusterReport>,
    set_aside: Table,
}

impl ClusterPage<'_> {
    fn count(&self, number: &i64) -> String {
        format::count(number.unsigned_abs())
    }

    fn outbox(&self) -> String {
        format!("{} of {}", ByteSize::b(self.status.backlog.bytes), ByteSize::b(self.status.outbox_size))
    }

    fn last_delivery(&self) -> String {
        self.status.delivered_at.map_or("none yet".into(), format::ago)
    }

    fn may_take_over(&self) -> bool {
        let owned = self.status.problem.as_ref().is_some_and(|problem| problem.kind == ProblemKind::NotOwner);
        owned && self.page.is_administrator()
    }

    fn tuning_is_wrong(&self) -> bool {
        let fields = ["ca_file", "shards", "replicas", "outbox_size", "batch_documents", "parallel_requests"];
        fields.iter().any(|field| self.form.blames(field))
    }
}

async fn render(
    store: &Storage,
    page: &Page,
    form: &Form,
    report: Option<ClusterReport>,
) -> Result<Response> {
    let mut set_aside = page
        .table("set-aside", "Set aside", &["When", "Index", "Reason", "Document"])
        .about("The newest documents that the cluster rejected. They block nothing.")
        .empty("The cluster has rejected no document.");
    let limit = page.row_limit("set-aside", 10).min(MAX_SET_ASIDE as usize);
    for one in store.traffic.set_aside(limit as u32).await? {
        let (reason, id) = (Cell::text(one.reason).class("wrap"), Cell::text(one.id).csv(one.document));
        set_aside.row([
            Cell::time(one.at),
            Cell::text(one.index).class("nowrap"),
            reason,
            id.class("mono wrap"),
        ]);
    }
    let (saved, status) = (export::settings(store).await?, export::status(store).await?);
    form.answer(page, &ClusterPage { page, form, saved, status, report, set_aside })
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let version = collector.store.control.version(Subject::Export).await?;
    let known = export::settings(&collector.store).await?.settings.without_secrets();
    let rounded = known.outbox_size.to_string();
    let is_exact = rounded.parse() == Ok(known.outbox_size);
    let form = Form::prefilled([
        ("urls", known.urls.join("\n")),
        ("username", known.username.unwrap_or_default()),
        ("ca_file", known.ca_file.map(|path| path.display().to_string()).unwrap_or_default()),
        ("insecure_plain_http", if known.insecure_plain_http { "true" } else { "" }.into()),
        ("index_prefix", known.index_prefix),
        ("retention_days", known.retention_days.to_string()),
        ("shards", known.shards.to_string()),
        ("replicas", known.replicas.map(|count| count.to_string()).unwrap_or_default()),
        ("outbox_size", if is_exact { rounded } else { known.outbox_size.as_u64().to_string() }),
        ("batch_documents", known.batch_documents.to_string()),
        ("parallel_requests", known.parallel_requests.to_string()),
    ]);
    render(&collector.store, &page, &form.showing(version), None).await
}

fn describe(form: &Form) -> Result<ClusterSettings> {
    let usual = ClusterSettings::default();
    let outbox_size = form.given("outbox_size").map(|text| text.parse()).transpose();
    let (username, password, api_key) = if form.is_on("no_credentials") || !form.is_on("urls") {
        (None, None, Some("".into()))
    } else {
        match form.password_or("api_key")? {
            (_, Some(api_key)) => (None, None, Some(api_key)),
            (password, None) => (form.given("username"), password, None),
        }
    };
    Ok(ClusterSettings {
        urls: form.text("urls").replace(", ", " ").split_whitespace().map(String::from).collect(),
        username,
        password,
        api_key,
        ca_file: form.given("ca_file").map(Into::into),
        insecure_plain_http: form.is_on("insecure_plain_http"),
        index_prefix: form.given("index_prefix").unwrap_or(usual.index_prefix),
        retention_days: form.number("retention_days")?.unwrap_or(usual.retention_days),
        shards: form.number("shards")?.unwrap_or(usual.shards),
        replicas: form.number("replicas")?,
        outbox_size: outbox_size
            .map_err(|_| Error::invalid("outbox_size", "write it with its unit, as in 2 GiB"))?
            .unwrap_or(usual.outbox_size),
        batch_documents: form.number("batch_documents")?.unwrap_or(usual.batch_documents),
        parallel_requests: form.number("parallel_requests")?.unwrap_or(usual.parallel_requests),
    })
}

/// `None` once the settings are saved.
async fn try_or_save(store: &Storage, form: &Form) -> Result<Option<ClusterReport>> {
    if form.text("urls").contains('@') {
        return Err(Error::invalid("urls", "give the user and the password in their own fields"));
    }
    let settings = export::with_kept_secrets(store, describe(form)?).await?;
    match (form.is_on("test"), settings.is_on()) {
        (true, true) => export::test(store, &settings).await.map(Some),
        (true, false) => Err(Error::invalid("urls", "give the URL of at least one node")),
        (false, _) => export::configure(store, &settings).await.map(|()| None),
    }
}

pub(super) async fn submit(page: Page, admin: Admin, mut form: Form) -> Result<Response> {
    let report = match try_or_save(&admin.store, &form).await {
        Ok(None) if form.is_on("urls") => {
            return Ok(redirect_with_notice(PATH, "Saved. New windows go to this cluster."));
        }
        Ok(None) => return Ok(redirect_with_notice(PATH, "Saved. Export is off.")),
        Ok(report) => report,
        Err(Error::Invalid { field, message }) => {
            form.refuse(Error::invalid(field.trim_start_matches("elasticsearch."), message)).map(|()| None)?
        }
        Err(error) => form.refuse(error).map(|()| None)?,
    };
    render(&admin.store, &page, &form, report).await
}

pub(super) async fn take_over(admin: Admin) -> Result<Response> {
    claim_prefix(&admin.store).await?;
    Ok(redirect_with_notice(PATH, "This collector now owns the index prefix."))
}
