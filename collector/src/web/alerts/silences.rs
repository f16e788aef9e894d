//! The page of silences.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use axum::response::Response;

use super::changes;
use super::fields::{self, Fields};
use crate::alert::{Kind, NewSilence, Silence};
use crate::web::{Admin, Form, Page, format, redirect_with_notice};
use crate::{Collector, Result, time};

const PATH: &str = "/alerts/silences";

#[derive(Template)]
#[template(path = "alerts/silences.html")]
struct Silences<'a> {
    page: &'a Page,
    fields: &'a Fields,
    silences: Vec<Silence>,
    locations: Vec<String>,
}

impl Silences<'_> {
    fn expiry(&self, silence: &Silence) -> String {
        let left = format::duration(silence.expires_at.timestamp() - time::now());
        format!("Ends in {left}, at {} UTC", format::time(silence.expires_at))
    }
}

async fn render(collector: &Collector, page: &Page, fields: &Fields) -> Result<Response> {
    let silences = collector.store.control.silences(time::now()).await?;
    let locations = collector.store.control.active_location_names().await?;
    fields.answer(page, &Silences { page, fields, silences, locations })
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    render(&collector, &page, &Fields::new(page.parameters.clone())).await
}

pub(super) async fn add(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    page: Page,
    Form(pairs): Form<Vec<(String, String)>>,
) -> Result<Response> {
    let fields = Fields::new(pairs);
    let adding = async {
        let new = NewSilence {
            alert: fields.number("alert")?,
            kind: fields.word("kind")?,
            location: fields.given("location").map(String::from),
            server: fields.given("server").map(String::from),
            minutes: fields.number("minutes")?.unwrap_or(0),
            comment: fields.text("comment").into(),
        };
        changes::add_silence(&collector, &admin, new).await
    };
    match adding.await {
        Ok(silence) => {
            let notice =
                format!("{}: silenced until {} UTC.", silence.scope(), format::time(silence.expires_at));
            Ok(redirect_with_notice(if silence.alert.is_some() { "/alerts" } else { PATH }, &notice))
        }
        Err(error) => render(&collector, &page, &fields.with_mistake(error)?).await,
    }
}

pub(super) async fn end(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Path(id): Path<String>,
) -> Result<Response> {
    changes::end_silence(&collector, &admin, fields::id(&id, "silence")?).await?;
    Ok(redirect_with_notice(PATH, "The silence has ended."))
}
