//! The page of webhooks and Alertmanagers.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use axum::response::Response;

use super::changes;
use super::fields::Fields;
use crate::alert::{self, Receiver, ReceiverKind, ReceiverSettings, Severity};
use crate::web::{Admin, Form, Page, format, redirect_with_notice};
use crate::{Collector, Error, Result};

const PATH: &str = "/alerts/receivers";

#[derive(Template)]
#[template(path = "alerts/receivers.html")]
struct Receivers<'a> {
    page: &'a Page,
    fields: &'a Fields,
    receivers: Vec<Receiver>,
}

impl Receivers<'_> {
    fn is_editing(&self) -> bool {
        self.receivers.iter().any(|receiver| receiver.name == self.fields.text("name"))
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

async fn render(collector: &Collector, page: &Page, fields: &Fields) -> Result<Response> {
    fields.answer(page, &Receivers { page, fields, receivers: alert::receivers(&collector.store).await? })
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    let receivers = alert::receivers(&collector.store).await?;
    let edited =
        receivers.into_iter().find(|receiver| Some(receiver.name.as_str()) == page.parameter("edit"));
    let values = edited.into_iter().flat_map(|receiver| {
        let alertmanager = receiver.kind == ReceiverKind::Alertmanager;
        [
            ("name", receiver.name),
            ("kind", if alertmanager { "alertmanager" } else { "webhook" }.into()),
            ("min_severity", receiver.min_severity.name().into()),
            ("fingerprint", receiver.fingerprint.unwrap_or_default()),
            ("insecure_plain_http", receiver.insecure_plain_http.to_string()),
        ]
    });
    render(&collector, &page, &Fields::new(values.map(|(name, value)| (name.into(), value)))).await
}

pub(super) async fn save(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    page: Page,
    Form(pairs): Form<Vec<(String, String)>>,
) -> Result<Response> {
    let fields = Fields::new(pairs);
    let saving = async {
        let settings = ReceiverSettings {
            kind: fields.word("kind")?.unwrap_or_default(),
            url: fields.word("url")?,
            token: fields.word("token")?,
            fingerprint: fields.word("fingerprint")?,
            insecure_plain_http: fields.has("insecure_plain_http", "true"),
            min_severity: fields.word("min_severity")?.unwrap_or_default(),
        };
        changes::put_receiver(&collector, &admin, fields.text("name"), settings).await
    };
    match saving.await {
        Ok(receiver) => {
            Ok(redirect_with_notice(PATH, &format!("Saved {}. Send it a test to be sure.", receiver.name)))
        }
        Err(error) => render(&collector, &page, &fields.with_mistake(error)?).await,
    }
}

pub(super) async fn test(
    State(collector): State<Arc<Collector>>,
    _: Admin,
    mut page: Page,
    Path(name): Path<String>,
) -> Result<Response> {
    match alert::test_receiver(&collector.store, &name).await {
        Ok(()) => Ok(redirect_with_notice(PATH, &format!("The test reached {name}."))),
        Err(Error::Conflict(why)) => {
            page.path = PATH.into();
            render(&collector, &page, &Fields::default().with_mistake(Error::invalid("Test", why))?).await
        }
        Err(error) => Err(error),
    }
}

pub(super) async fn remove(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Path(name): Path<String>,
) -> Result<Response> {
    changes::remove_receiver(&collector, &admin, &name).await?;
    Ok(redirect_with_notice(PATH, &format!("Removed {name}.")))
}
