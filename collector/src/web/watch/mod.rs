//! Watching traffic: the overview and its drill-downs, Explore, the servers and the events.

mod events;
mod explore;
mod health;
mod history;
mod messages;
mod origins;
mod overview;
mod servers;
mod timeline;

use axum::Router;
use axum::routing::get;

pub(super) use self::health::{ServerHealth, server_health};
use super::App;
use crate::traffic::{Filter, Question};

pub(super) fn pages() -> Router<App> {
    Router::new()
        .route("/", get(overview::show))
        .route("/location", get(overview::show))
        .route("/asn", get(overview::show))
        .route("/country", get(overview::show))
        .route("/client", get(overview::show))
        .route(origins::PANEL_PATH, get(origins::panel))
        .route("/servers", get(servers::show))
        .route("/explore", get(explore::show))
        .route("/events", get(events::show))
}

/// The part of a filter that the servers' own counts can follow.
fn places(filter: &Filter) -> Filter {
    Filter { location: filter.location.clone(), server: filter.server.clone(), ..Filter::default() }
}

/// A question's range, for the servers that it is about.
fn of_places(question: &Question) -> Question {
    Question {
        from: question.from,
        to: question.to,
        step_s: question.step_s,
        filter: places(&question.filter),
        ..Question::default()
    }
}
