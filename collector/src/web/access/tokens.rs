//! The page of API tokens.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use catchment_protocol::secret::Secret;

use super::api::NewToken;
use super::{Mistake, Named, RemoveButton, role_cell};
use crate::access::{self, Role};
use crate::storage::Storage;
use crate::web::{Admin, Cell, Form, Page, Table, redirect_with_notice};
use crate::{Collector, Result};

#[derive(Template)]
#[template(path = "access/tokens.html")]
struct Tokens<'a> {
    page: &'a Page,
    table: Table,
    name: &'a str,
    role: Role,
    mistake: Mistake,
    created: Option<Secret>,
}

impl<'a> Tokens<'a> {
    async fn load(store: &Storage, page: &'a Page) -> Result<Self> {
        let mut table = page
            .table("tokens", "API tokens", &["Name", "Role", "Made by", "Made", "Last used", "#"])
            .empty("There are no tokens yet. Make one for each script, so that each can be revoked alone.");
        for token in store.control.tokens().await? {
            table.row([
                Cell::text(&token.name).class("wrap"),
                role_cell(token.role),
                Cell::text(token.created_by),
                Cell::ago(token.created),
                token.last_used.map_or_else(Cell::none, Cell::ago),
                Cell::markup(&RemoveButton {
                    page,
                    action: "/access/tokens/revoke",
                    label: "Revoke",
                    name: &token.name,
                })?,
            ]);
        }
        Ok(Self { page, table, name: "", role: Role::ReadOnly, mistake: Mistake::default(), created: None })
    }
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page, _: Admin) -> Result<Response> {
    page.render(&Tokens::load(&collector.store, &page).await?)
}

pub(super) async fn create(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    Form(form): Form<NewToken>,
) -> Result<Response> {
    let created = access::create_token(&collector.store, &admin.name, &form.name, form.role).await;
    let tokens = Tokens::load(&collector.store, &page).await?;
    match created {
        Ok(secret) => page.render(&Tokens { created: Some(secret), ..tokens }),
        Err(error) => {
            let form =
                Tokens { name: &form.name, role: form.role, mistake: Mistake::of(error, "name")?, ..tokens };
            Ok((StatusCode::BAD_REQUEST, page.render(&form)?).into_response())
        }
    }
}

pub(super) async fn revoke(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Form(Named { name }): Form<Named>,
) -> Result<Response> {
    access::revoke_token(&collector.store, &admin.name, &name).await?;
    Ok(redirect_with_notice("/access/tokens", &format!("Revoked {name}.")))
}
