//! Signing in.

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};

use super::failure::Failure;
use super::{App, Parameters};

pub(super) fn pages() -> Router<App> {
    Router::new().route("/sign-in", get(sign_in)).route("/sign-out", post(sign_out))
}

#[derive(serde::Deserialize)]
struct Link {
    token: Option<String>,
}

async fn sign_in(State(app): State<App>, Parameters(link): Parameters<Link>) -> Result<Response, Failure> {
    let cookie = app.gate.follow_link(&link.token.unwrap_or_default()).await?;
    let cookie = cookie.ok_or(Failure::new(StatusCode::FORBIDDEN, "open the link that signs in"))?;
    Ok((app.cookies.set_session(Some(&cookie)), Redirect::to("/")).into_response())
}

async fn sign_out(State(app): State<App>, headers: HeaderMap) -> crate::Result<Response> {
    app.gate.sign_out(app.cookies.session(&headers).unwrap_or_default()).await?;
    Ok((app.cookies.set_session(None), Redirect::to("/sign-in")).into_response())
}
