//! Traffic, the busiest clients and the servers' own counts.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, LINK};
use axum::response::{IntoResponse, Response};
use catchment_protocol::answer::{self, Encoding};
use serde::de::IntoDeserializer;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::{ObjectBuilder, Required, Type};
use utoipa::{IntoParams, ToSchema};

use crate::analysis::known;
use crate::model::Family;
use crate::sheet::spreadsheet::{self, Reader};
use crate::storage::Storage;
use crate::traffic::{Answer, Dimension, MAX_LIMIT, Question, TallyRow, TrafficRow};
use crate::web::Page;
use crate::web::view::{download, link};
use crate::{Collector, Error, Result, time};

const DEFAULT_TOP_CLIENTS: usize = 100;
const TRAFFIC_FIGURES: [&str; 6] =
    ["queries", "tcp_queries", "rtt_samples", "rtt_mean_ms", "rtt_weighted_ms", "rtt_coverage"];

type Described = (&'static str, Type, &'static str);

const OF_ALL: &[Described] = &[
    ("from", Type::String, "RFC 3339, rounded down to the minute. By default the start of the stored data."),
    ("to", Type::String, "RFC 3339, not included. By default the end of the stored data."),
    ("location", Type::String, "A location's name. Repeat any filter to allow several values."),
    ("server", Type::String, "A server's name."),
    ("limit", Type::Integer, "Rows on a page, up to 100,000."),
    ("format", Type::String, "`json` or `csv`. `Accept: text/csv` works too."),
];
const OF_GROUPS: &[Described] = &[
    ("group_by", Type::String, "A comma-separated list of `time` and the names of filters."),
    ("step", Type::String, "The length of a row when grouped by time, such as `5m`, `1h` or `1d`."),
    ("time", Type::String, "Only the step that holds this RFC 3339 time."),
    ("offset", Type::Integer, "Rows to skip."),
];
const OF_CLIENTS: &[Described] = &[
    ("anycast", Type::String, "Such as `a4`, or `a` for both IP versions."),
    ("service", Type::String, "An anycast over both IP versions, such as `a`."),
    ("ip_version", Type::Integer, "4 or 6."),
    ("asn", Type::String, "AS numbers; -1 is the unknown one."),
    ("country", Type::String, "Two-letter codes, or `unknown`."),
    ("subregion", Type::String, "A UN M49 subregion, such as `Western Africa`."),
    ("region", Type::String, "`Africa`, `Americas`, `Asia`, `Europe` or `Oceania`."),
    ("client", Type::String, "Addresses or prefixes."),
    ("percentiles", Type::Boolean, "Adds `rtt_p50_ms` and `rtt_p90_ms`."),
];

macro_rules! documented_parameters {
    ($name:ident: $($list:ident),*) => {
        struct $name;

        impl IntoParams for $name {
            fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
                [$($list),*].concat().into_iter().map(parameter).collect()
            }
        }
    };
}
documented_parameters!(TrafficParameters: OF_ALL, OF_GROUPS, OF_CLIENTS);
documented_parameters!(ClientParameters: OF_ALL, OF_CLIENTS);
documented_parameters!(TallyParameters: OF_ALL, OF_GROUPS);

fn parameter((name, kind, description): Described) -> Parameter {
    let optional =
        ParameterBuilder::new().name(name).parameter_in(ParameterIn::Query).required(Required::False);
    optional.description(Some(description)).schema(Some(ObjectBuilder::new().schema_type(kind))).build()
}

/// An answer, and where it goes on.
#[derive(Serialize, ToSchema)]
struct Paged<R: ToSchema> {
    #[serde(flatten)]
    answer: Answer<R>,
    /// The path and parameters of the next page, or null on the last.
    next: Option<String>,
}

/// A request's question, and how it wants the answer.
struct Asked {
    question: Question,
    as_csv: bool,
    encoding: Encoding,
    page: Page,
    /// Which of the filter's names do not exist.
    notes: Vec<String>,
}

impl Asked {
    /// `own` are the parameters that the route reads itself.
    async fn new(store: &Storage, page: Page, headers: &HeaderMap, own: &[&str]) -> Result<Self> {
        let mut question = Question::from_parameters(
            page.pairs().filter(|(name, _)| *name != "format" && !own.contains(name)),
        )?;
        let as_csv = match page.parameter("format") {
            None => headers.get(ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"text/csv")),
            Some("json") => false,
            Some("csv") => true,
            Some(_) => return Err(Error::invalid("format", "must be json or csv")),
        };
        // A file has nowhere to say that it is only the first page.
        if as_csv && page.parameter("limit").is_none() {
            question.limit = MAX_LIMIT;
        }
        let notes = known::notes(store, &question.filter).await?;
        Ok(Self { question, as_csv, encoding: Encoding::negotiate(headers), page, notes })
    }

    /// The next page keeps the range that this one covered, however much has been stored since.
    fn next<R>(&self, answer: &Answer<R>) -> Option<String> {
        let offset = answer.next_offset?.to_string();
        let [from, to] = [answer.from, answer.to].map(|at| time::rfc3339(at.timestamp()));
        let kept = self.page.pairs().filter(|(name, _)| !["from", "to", "offset"].contains(name));
        Some(link(&self.page.path, kept.chain([("from", &*from), ("to", &*to), ("offset", &*offset)])))
    }

    async fn reply<R>(self, name: &str, mut answer: Answer<R>, figures: &[&'static str]) -> Result<Response>
    where
        R: Serialize + ToSchema + Send + 'static,
    {
        let next = self.next(&answer);
        if !self.as_csv {
            answer.notes.extend(self.notes);
            return Ok(answer::json(self.encoding, Paged { answer, next }));
        }
        let keys = Dimension::ALL.into_iter().filter(|&key| self.question.groups_by(key));
        let mut columns = Vec::from_iter(keys.flat_map(|key| match key {
            Dimension::Asn => vec!["asn", "as_name"],
            Dimension::Country => vec!["country", "country_name"],
            _ => vec![key.name()],
        }));
        columns.extend(figures);
        if self.question.percentiles && figures == TRAFFIC_FIGURES {
            columns.extend(["rtt_p50_ms", "rtt_p90_ms"]);
        }
        let csv = tokio::task::spawn_blocking(move || csv(&columns, &answer.rows))
            .await
            .map_err(anyhow::Error::from)?;
        let next = next.map(|next| [(LINK, format!("<{next}>; rel=\"next\""))]);
        Ok((next, download::csv_headers(name), csv).into_response())
    }
}

fn csv(columns: &[&str], rows: &[impl Serialize]) -> Vec<u8> {
    // Servers of one name come with their location, in a last column so that the others stay in place.
    let has_location = |row| serde_json::to_value(row).is_ok_and(|row| row.get("location").is_some());
    let adds_location =
        columns.contains(&"server") && !columns.contains(&"location") && rows.iter().any(has_location);
    let columns = [columns, adds_location.then_some("location").as_slice()].concat();
    let line = |row| {
        let row = serde_json::to_value(row).unwrap_or_default();
        Vec::from_iter(columns.iter().map(|&column| match &row[column] {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            other => other.to_string(),
        }))
    };
    let header = columns.iter().map(|&column| column.into()).collect();
    spreadsheet::write(Reader::Spreadsheet, [header].into_iter().chain(rows.iter().map(line)))
}

/// Queries and round-trip times, filtered and grouped
///
/// The counts are exact. A step without a row had no queries or was not watched: `observed_ms` in the
/// `health` tallies tells which.
#[utoipa::path(
    get, path = "/api/v1/traffic", tag = "traffic", params(TrafficParameters),
    responses((
        status = 200, description = "By time if grouped by it, then the largest first; 1,000 rows by default",
        content((Paged<TrafficRow> = "application/json"), (String = "text/csv"))
    ))
)]
pub(super) async fn get_traffic(
    State(collector): State<Arc<Collector>>,
    page: Page,
    headers: HeaderMap,
) -> Result<Response> {
    let asked = Asked::new(&collector.store, page, &headers, &[]).await?;
    let answer = collector.store.traffic.answer(&asked.question).await?;
    asked.reply("traffic", answer, &TRAFFIC_FIGURES).await
}

/// The busiest clients, each with its ASN and country
///
/// It is quick over any range. Where the exact answer would not be, `approximate` is true.
#[utoipa::path(
    get, path = "/api/v1/top-clients", tag = "traffic", params(ClientParameters),
    responses((
        status = 200, description = "The largest first; 100 rows by default",
        content((Paged<TrafficRow> = "application/json"), (String = "text/csv"))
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
    let mut asked = Asked::new(&collector.store, page, &headers, &[]).await?;
    asked.question.group_by = vec![Dimension::Client, Dimension::Asn, Dimension::Country];
    let limit = asked.page.parameter("limit").map_or(DEFAULT_TOP_CLIENTS, |_| asked.question.limit);
    let answer = collector.store.traffic.top_clients(&asked.question, limit).await?;
    asked.reply("top-clients", Answer { next_offset: None, ..answer }, &TRAFFIC_FIGURES).await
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
    let asked = Asked::new(&collector.store, page, &headers, &["family", "label"]).await?;
    let labels: Vec<_> =
        asked.page.pairs().filter(|(name, _)| *name == "label").map(|(_, label)| label).collect();
    let answer = collector.store.traffic.tallies(family, &labels, &asked.question).await?;
    asked.reply("tallies", answer, &["label", "count"]).await
}
