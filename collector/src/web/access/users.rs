//! The pages of users.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use catchment_protocol::secret::Secret;
use serde::Deserialize;

use super::{Mistake, Named, RemoveButton, role_cell};
use crate::access::{self, Role};
use crate::storage::Storage;
use crate::web::view::link;
use crate::web::{Admin, Cell, Form, Page, Parameters, Table, redirect_with_notice};
use crate::{Collector, Error, Result};

#[derive(Template)]
#[template(path = "access/users.html")]
struct Users<'a> {
    page: &'a Page,
    table: Table,
    name: &'a str,
    role: Role,
    mistake: Mistake,
}

#[derive(Template)]
#[template(path = "access/user.html")]
struct OneUser<'a> {
    page: &'a Page,
    name: &'a str,
    role: Role,
    mistake: Mistake,
}

#[derive(Deserialize)]
pub(super) struct UserForm {
    name: String,
    role: Role,
    password: Secret,
}

pub(super) async fn show(State(collector): State<Arc<Collector>>, page: Page) -> Result<Response> {
    if !page.is_administrator() {
        return Ok(Redirect::to("/access/password").into_response());
    }
    list(&collector.store, &page, None).await
}

async fn list(store: &Storage, page: &Page, refused: Option<(&UserForm, Mistake)>) -> Result<Response> {
    let users = store.control.users().await?;
    let mut table = page
        .table("users", "Users", &["Name", "Role", "Added (UTC)", "#"])
        .empty("There are no users yet. Add an administrator, to sign in without a link.");
    for user in &users {
        table.row([
            Cell::text(&user.name).link(link("/access/user", [("name", &*user.name)])).class("wrap"),
            role_cell(user.role),
            Cell::time(user.created),
            Cell::markup(&RemoveButton {
                page,
                action: "/access/user/remove",
                label: "Remove",
                name: &user.name,
            })?,
        ]);
    }
    let role = if users.is_empty() { Role::Administrator } else { Role::ReadOnly };
    let (name, role, mistake) =
        refused.map_or(("", role, Mistake::default()), |(form, mistake)| (&form.name, form.role, mistake));
    page.render(&Users { page, table, name, role, mistake })
}

pub(super) async fn add(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    Form(form): Form<UserForm>,
) -> Result<Response> {
    let store = &collector.store;
    let added = match store.control.account(form.name.trim()).await? {
        Some(_) => {
            Err(Error::invalid("name", "this user exists already; choose them in the list to change them"))
        }
        None => access::put_user(store, &admin.name, &form.name, Some(form.role), Some(&form.password)).await,
    };
    match added {
        Ok(_) => Ok(redirect_with_notice("/access", &format!("{} can now sign in.", form.name.trim()))),
        Err(error) => {
            let form = list(store, &page, Some((&form, Mistake::of(error, "role")?))).await?;
            Ok((StatusCode::BAD_REQUEST, form).into_response())
        }
    }
}

pub(super) async fn show_one(
    State(collector): State<Arc<Collector>>,
    page: Page,
    _: Admin,
    Parameters(Named { name }): Parameters<Named>,
) -> Result<Response> {
    let account = collector
        .store
        .control
        .account(&name)
        .await?
        .ok_or_else(|| Error::NotFound(format!("there is no user {name}")))?;
    page.render(&OneUser {
        page: &page,
        name: &account.name,
        role: account.role,
        mistake: Mistake::default(),
    })
}

pub(super) async fn change(
    State(collector): State<Arc<Collector>>,
    page: Page,
    admin: Admin,
    Form(form): Form<UserForm>,
) -> Result<Response> {
    let password = Some(&form.password).filter(|password| !password.expose().is_empty());
    match access::put_user(&collector.store, &admin.name, &form.name, Some(form.role), password).await {
        Ok(changed) => {
            Ok(redirect_with_notice("/access", if changed { "Saved." } else { "Nothing changed." }))
        }
        Err(error) => {
            let form = OneUser {
                page: &page,
                name: &form.name,
                role: form.role,
                mistake: Mistake::of(error, "role")?,
            };
            Ok((StatusCode::BAD_REQUEST, page.render(&form)?).into_response())
        }
    }
}

pub(super) async fn remove(
    State(collector): State<Arc<Collector>>,
    admin: Admin,
    Form(Named { name }): Form<Named>,
) -> Result<Response> {
    access::remove_user(&collector.store, &admin.name, &name).await?;
    Ok(redirect_with_notice(
        "/access",
        &format!("Removed {name}. API tokens that they made work until you revoke them."),
    ))
}
