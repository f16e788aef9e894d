//! `ETag` and `If-Match`, which keep a program from overwriting a change that it has not seen
//! (RFC 9110, section 13.1.1). A form carries the same version in a hidden field.

use axum::extract::{Request, State};
use axum::http::Method;
use axum::http::header::{ETAG, IF_MATCH};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::App;
use super::form::{SEEN_FIELD, Sent};
use crate::Result;
use crate::control::changes::Subject;

/// Under `/api/v1`, each with the routes below it.
const SUBJECTS: [(&str, Subject); 12] = [
    ("/fleet", Subject::Fleet),
    ("/locations", Subject::Fleet),
    ("/anycasts", Subject::Fleet),
    ("/collection/schedule", Subject::Schedule),
    ("/collection/elasticsearch", Subject::Export),
    ("/alerts/rules", Subject::Rules),
    ("/alerts/silences", Subject::Silences),
    ("/alerts/receivers", Subject::Receivers),
    ("/users", Subject::Users),
    ("/tokens", Subject::Tokens),
    ("/exchanges", Subject::Exchanges),
    ("/presence", Subject::Exchanges),
];

pub(super) fn subject_of(path: &str) -> Option<Subject> {
    let route = path.strip_prefix("/api/v1")?;
    SUBJECTS.into_iter().find(|(start, _)| route.starts_with(start)).map(|(_, subject)| subject)
}

/// Tags what is read, and dry runs. The version is read first, so it is never newer than the answer.
pub(super) async fn tag(State(app): State<App>, request: Request, next: Next) -> Result<Response> {
    let is_dry_run = request.uri().query().unwrap_or_default().split('&').any(|pair| pair == "dry_run=true");
    let only_reads = [Method::GET, Method::HEAD].contains(request.method()) || is_dry_run;
    let Some(subject) = subject_of(request.uri().path()).filter(|_| only_reads) else {
        return Ok(next.run(request).await);
    };
    let version = app.collector.store.control.version(subject).await?;
    Ok(([(ETAG, format!("\"{version}\""))], next.run(request).await).into_response())
}

/// The versions that a request was made in view of, unless any will do.
pub(super) fn seen(head: &Parts) -> Option<Vec<String>> {
    let lines = head.headers.get_all(IF_MATCH).iter().map(|line| line.to_str().unwrap_or_default());
    // A proxy that compresses an answer marks its tag as weak.
    let tags = lines.flat_map(|line| line.split(',')).map(|tag| tag.trim().trim_start_matches("W/"));
    let in_form = head.extensions.get::<Sent>().and_then(|sent| sent.value(SEEN_FIELD));
    let versions = Vec::from_iter(tags.chain(in_form).map(|tag| tag.trim_matches('"').to_owned()));
    (!versions.is_empty() && versions != ["*"]).then_some(versions)
}
