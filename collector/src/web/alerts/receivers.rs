//! The page of webhooks and Alertmanagers.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::alert::{self, Receiver, ReceiverKind, ReceiverSettings, Severity};
use crate::control::changes::Subject;
use crate::storage::Storage;
use crate::web::{Admin, Form, Page, format, redirect_with_notice};
use crate::{Collector, Error, Result};

const PATH: &str = "/alerts/receivers";

#[derive(Template)]
#[template(path = "alerts/receivers.html")]
struct Receivers<'a> {
    page: &'a Page,
    form: &'a Form,
    receivers: Vec<Receiver>,
    failed_test: Option<String>,
}

impl Receivers<'_> {
    fn edited(&self) -> Option<&Receiver> {
        edited(&self.receivers, self.page)
    }

    fn has_token(&self) -> bool {
        self.edited().is_some_and(|receiver| receiver.has_token)
    }

    fn about(&self, receiver: &Receiver) -> String {
        let kind = if receiver.kind == ReceiverKind::Alertmanager { "Alertmanager" } else { "Webhook" };
        let alerts =
            if receiver.min_severity == Severity::Critical { "critical alerts" } else { "all alerts" };
        let last = receiver
            .delivered_at
            .map_or("nothing sent yet".into(), |at| format!("last reached {}", format::ago(at)));
        format!("{kind} · {alerts} · {last}")
    }
}

fn edited<'a>(receivers: &'a [Receiver], page: &Page) -> Option<&'a Receiver> {
    receivers.iter().find(|receiver| Some(receiver.name.as_str()) == page.parameter("edit"))
}

async fn render(store: &Storage, page: &Page, failed_test: Option<String>) -> Result<Response> {
    let (version, receivers) =
        (store.control.version(Subject::Receivers).await?, alert::receivers(store).await?);
    let values = edited(&receivers, page).into_iter().flat_map(|receiver| {
        let alertmanager = receiver.kind == ReceiverKind::Alertmanager;
        [
            ("name", receiver.name.clone()),
            ("kind", if alertmanager { "alertmanager" } else { "webhook" }.into()),
            ("min_severity", receiver.min_severity.name().into()),
            ("fingerprint", receiver.fingerprint.clone().unwrap_or_default()),
            ("insecure_plain_http", receiver.insecure_plain_http.to_string()),
        ]
    });
    let form = &Form::prefilled(values).showing(version);
    page.render(&Receivers { page, form, receivers, failed_test })
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    render(&collector.store, &page, None).await
}

/// Adds a receiver or changes one, and never the one in place of the other.
async fn put(store: &Storage, form: &Form, edited: Option<&str>) -> Result<Receiver> {
    store.control.require_unchanged(Subject::Receivers).await?;
    let name = edited.map_or_else(|| form.text("name"), String::from);
    match (alert::receivers(store).await?.iter().any(|receiver| receiver.name == name), edited) {
        (true, None) => {
            return Err(Error::invalid(
                "name",
                "another receiver has that name; choose a new one, or edit that one",
            ));
        }
        (false, Some(_)) => return Err(Error::NotFound(format!("there is no receiver {name} any more"))),
        _ => {}
    }
    let settings = ReceiverSettings {
        kind: form.word("kind")?.unwrap_or_default(),
        url: form.secret("url"),
        token: form.secret("token"),
        fingerprint: form.word("fingerprint")?,
        insecure_plain_http: form.has("insecure_plain_http", "true"),
        min_severity: form.word("min_severity")?.unwrap_or_default(),
    };
    alert::put_receiver(store, &name, settings).await
}

pub(super) async fn save(admin: Admin, page: Page, mut form: Form) -> Result<Response> {
    // The path of a webhook's URL is often its password.
    form.conceal("url");
    match put(&admin.store, &form, page.parameter("edit")).await {
        Ok(Receiver { name, .. }) => {
            return Ok(redirect_with_notice(PATH, &format!("Saved {name}. Send it a test to be sure.")));
        }
        Err(error) => form.refuse(error)?,
    }
    let receivers = alert::receivers(&admin.store).await?;
    form.answer(&page, &Receivers { page: &page, form: &form, receivers, failed_test: None })
}

pub(super) async fn test(admin: Admin, mut page: Page, Path(name): Path<String>) -> Result<Response> {
    match alert::test_receiver(&admin.store, &name).await {
        Ok(()) => Ok(redirect_with_notice(PATH, &format!("The test reached {name}."))),
        Err(Error::Conflict(why) | Error::NotFound(why)) => {
            page.path = PATH.into();
            Ok((StatusCode::BAD_REQUEST, render(&admin.store, &page, Some(why)).await?).into_response())
        }
        Err(error) => Err(error),
    }
}

pub(super) async fn remove(admin: Admin, Path(name): Path<String>) -> Result<Response> {
    alert::remove_receiver(&admin.store, &name).await?;
    Ok(redirect_with_notice(PATH, &format!("Removed {name}.")))
}
