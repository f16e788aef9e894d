//! Signing in, and the pages and API for users, tokens and the log of changes.

mod api;
mod changes;
mod sign_in;
mod tokens;
mod users;

use askama::Template;
use axum::Router;
use axum::routing::{get, post};

pub(super) use self::api::routes as api;
use super::{App, Cell, Page, Tone};
use crate::access::Role;
use crate::{Error, Result};

pub(super) fn pages() -> Router<App> {
    Router::new()
        .route("/sign-in", get(sign_in::show).post(sign_in::sign_in))
        .route("/sign-out", post(sign_in::sign_out))
        .route("/access", get(users::show).post(users::add))
        .route("/access/user", get(users::show_one).post(users::change))
        .route("/access/user/remove", post(users::remove))
        .route("/access/password", get(sign_in::show_password).post(sign_in::change_password))
        .route("/access/tokens", get(tokens::show).post(tokens::create))
        .route("/access/tokens/revoke", post(tokens::revoke))
        .route("/access/changes", get(changes::show))
}

/// What was wrong with a form, if anything.
#[derive(Default)]
struct Mistake {
    field: String,
    message: String,
}

impl Mistake {
    /// A conflict is laid at `field`. Errors that are not the sender's are passed on.
    fn of(error: Error, field: &str) -> Result<Self> {
        match error {
            Error::Invalid { field, message } => Ok(Self { field, message }),
            Error::Conflict(message) => Ok(Self { field: field.into(), message }),
            other => Err(other),
        }
    }

    fn at(&self, field: &str) -> Option<&str> {
        (self.field == field).then_some(&self.message)
    }
}

/// A button in a table that takes away what its row names.
#[derive(Template)]
#[template(path = "access/remove.html")]
struct RemoveButton<'a> {
    page: &'a Page,
    action: &'a str,
    label: &'a str,
    name: &'a str,
}

#[derive(serde::Deserialize)]
struct Named {
    name: String,
}

fn role_cell(role: Role) -> Cell {
    Cell::badge(role.to_string(), if role == Role::Administrator { Tone::Warning } else { Tone::Neutral })
}
