//! Traffic, the busiest clients, zones, samples and the servers' own counts.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::asked::{Asked, Paged};
use super::parameters::{
    BreakdownParameters, ClientParameters, SampleParameters, TallyParameters, TrafficParameters,
    ZoneParameters,
};
use crate::model::Family;
use crate::traffic::{Answer, AnsweredRow, Basis, BreakdownRow, Dimension, SampleRow, TallyRow, ZoneRow};
use crate::web::Page;
use crate::{Collector, Error, Result};

const DEFAULT_TOP_CLIENTS: usize = 100;

/// Queries, answers and round-trip times, filtered and grouped
///
/// The counts are exact. A step without a row had no queries or was not watched: `observed_ms` in the
/// `health` tallies tells which.
#[utoipa::path(
    get, path = "/api/v1/traffic", tag = "traffic", params(TrafficParameters),
    responses((
        status = 200, description = "By time if grouped by it, then the largest first; 1,000 rows by default",
        content((Paged<AnsweredRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_traffic(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let asked = Asked::new(&collector.store, page, &headers).await?;
    let answer = collector.store.traffic.answered(&asked.inquiry).await?;
    let columns = asked.inquiry.columns(Basis::Traffic);
    asked.reply("traffic", answer, columns).await
}

/// The busiest clients, each with its ASN and country
///
/// It is quick over any range. Where the exact answer would not be, `approximate` is true.
#[utoipa::path(
    get, path = "/api/v1/top-clients", tag = "traffic", params(ClientParameters),
    responses((
        status = 200, description = "The largest first; 100 rows by default",
        content((Paged<AnsweredRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_top_clients(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    if let Some(name) = ["group_by", "offset"].into_iter().find(|name| page.parameter(name).is_some()) {
        return Err(Error::invalid(name, "is not for this route; use /api/v1/traffic?group_by=client"));
    }
    let mut asked = Asked::plain(&collector.store, page, &headers, &[]).await?;
    asked.inquiry.question.group_by = vec![Dimension::Client, Dimension::Asn, Dimension::Country];
    let limit = asked.page.parameter("limit").map_or(DEFAULT_TOP_CLIENTS, |_| asked.inquiry.question.limit);
    let answer = collector.store.traffic.top_answered(&asked.inquiry.question, limit).await?;
    let columns = asked.inquiry.columns(Basis::Traffic);
    asked.reply("top-clients", Answer { next_offset: None, ..answer }, columns).await
}

/// Queries, responses and response times by zone
///
/// The counts are exact. With `qtype` a row has only queries, and with `rcode` only responses.
#[utoipa::path(
    get, path = "/api/v1/zones", tag = "traffic", params(ZoneParameters),
    responses((
        status = 200, description = "By time if grouped by it, then the largest first; 1,000 rows by default",
        content((Paged<ZoneRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_zones(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let asked = Asked::new(&collector.store, page, &headers).await?;
    let answer = collector.store.traffic.zones(&asked.inquiry).await?;
    let columns = asked.inquiry.columns(Basis::Zones);
    asked.reply("zones", answer, columns).await
}

/// Estimates from samples, by any of their fields
///
/// A filter on a number takes a range too, such as `512-1232` or `512-`, and `none` for a sample without it.
#[utoipa::path(
    get, path = "/api/v1/breakdown", tag = "traffic", params(BreakdownParameters),
    responses((
        status = 200, description = "By time if grouped by it, then the largest first; 1,000 rows by default",
        content((Paged<BreakdownRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_breakdown(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let asked = Asked::new(&collector.store, page, &headers).await?;
    let answer = collector.store.traffic.breakdown(&asked.inquiry).await?;
    let columns = asked.inquiry.columns(Basis::Samples);
    asked.reply("breakdown", answer, columns).await
}

/// Single queries with their responses, chosen at random
///
/// They are those that a breakdown of the same range rests on, so a longer range has fewer of each minute.
#[utoipa::path(
    get, path = "/api/v1/samples", tag = "traffic", params(SampleParameters),
    responses((
        status = 200, description = "The newest first; 1,000 rows by default",
        content((Paged<SampleRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_samples(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let asked = Asked::new(&collector.store, page, &headers).await?;
    let answer = collector.store.traffic.samples(&asked.inquiry).await?;
    let columns = SampleRow::columns();
    asked.reply("samples", answer, columns).await
}

/// The servers' own counts: response codes, query types, names, sizes and capture health
#[utoipa::path(
    get, path = "/api/v1/tallies", tag = "traffic",
    params(
        ("family" = inline(Family), Query, description = "Which counts."),
        ("label" = Option<String>, Query, description = "Only this label. It may be repeated."),
        TallyParameters
    ),
    responses((
        status = 200, description = "By time if grouped by it, then the largest first; 1,000 rows by default",
        content((Paged<TallyRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_tallies(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let family = Family::deserialize(page.parameter("family").unwrap_or_default().into_deserializer())
        .map_err(|error: serde::de::value::Error| Error::invalid("family", error))?;
    let asked = Asked::plain(&collector.store, page, &headers, &["family", "label"]).await?;
    let labels: Vec<_> =
        asked.page.pairs().filter(|(name, _)| *name == "label").map(|(_, label)| label).collect();
    let answer = collector.store.traffic.tallies(family, &labels, &asked.inquiry.question).await?;
    let columns = [asked.inquiry.key_columns(), vec!["label", "count"]].concat();
    asked.reply("tallies", answer, columns).await
}
