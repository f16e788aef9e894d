//! Reading a question about traffic from a request, and sending its answer as JSON or CSV.

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, LINK};
use axum::response::{IntoResponse, Response};
use catchment_protocol::answer::{self, Encoding};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::analysis::known;
use crate::sheet::spreadsheet::{self, Reader};
use crate::storage::Storage;
use crate::traffic::{Answer, Inquiry, MAX_LIMIT, Question};
use crate::web::Page;
use crate::web::view::{download, link};
use crate::{Error, Result, time};

/// An answer, and where it goes on.
#[derive(Serialize, ToSchema)]
pub(super) struct Paged<R: ToSchema> {
    #[serde(flatten)]
    answer: Answer<R>,
    /// The path and parameters of the next page, or null on the last.
    next: Option<String>,
}

/// A request's question, and how it wants the answer.
pub(super) struct Asked {
    pub inquiry: Inquiry,
    as_csv: bool,
    encoding: Encoding,
    pub page: Page,
    /// Which of the filter's names do not exist.
    notes: Vec<String>,
}

impl Asked {
    pub async fn new(store: &Storage, page: Page, headers: &HeaderMap) -> Result<Self> {
        let inquiry = Inquiry::from_parameters(page.pairs().filter(|(name, _)| *name != "format"))?;
        Self::of(store, page, headers, inquiry).await
    }

    /// For a route that takes no more than a [`Question`]. `own` are the parameters that it reads itself.
    pub async fn plain(store: &Storage, page: Page, headers: &HeaderMap, own: &[&str]) -> Result<Self> {
        let question = Question::from_parameters(
            page.pairs().filter(|(name, _)| *name != "format" && !own.contains(name)),
        )?;
        Self::of(store, page, headers, question.into()).await
    }

    async fn of(store: &Storage, page: Page, headers: &HeaderMap, mut inquiry: Inquiry) -> Result<Self> {
        let as_csv = match page.parameter("format") {
            None => headers.get(ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"text/csv")),
            Some("json") => false,
            Some("csv") => true,
            Some(_) => return Err(Error::invalid("format", "must be json or csv")),
        };
        // A file has nowhere to say that it is only the first page.
        if as_csv && page.parameter("limit").is_none() {
            inquiry.question.limit = MAX_LIMIT;
        }
        let notes = known::notes(store, &inquiry.question.filter).await?;
        Ok(Self { inquiry, as_csv, encoding: Encoding::negotiate(headers), page, notes })
    }

    /// The next page keeps the range that this one covered, however much has been stored since.
    fn next<R>(&self, answer: &Answer<R>) -> Option<String> {
        let offset = answer.next_offset?.to_string();
        let [from, to] = [answer.from, answer.to].map(|at| time::rfc3339(at.timestamp()));
        let kept = self.page.pairs().filter(|(name, _)| !["from", "to", "last", "offset"].contains(name));
        Some(link(&self.page.path, kept.chain([("from", &*from), ("to", &*to), ("offset", &*offset)])))
    }

    pub async fn reply<R>(
        self,
        name: &str,
        mut answer: Answer<R>,
        columns: Vec<&'static str>,
    ) -> Result<Response>
    where
        R: Serialize + ToSchema + Send + 'static,
    {
        let next = self.next(&answer);
        answer.notes.extend(self.notes);
        if !self.as_csv {
            return Ok(answer::json(self.encoding, Paged { answer, next }));
        }
        let notes = download::note_headers(&answer.notes);
        let csv = tokio::task::spawn_blocking(move || csv(&columns, &answer.rows))
            .await
            .map_err(anyhow::Error::from)?;
        let next = next.map(|next| [(LINK, format!("<{next}>; rel=\"next\""))]);
        Ok((next, download::csv_headers(name), notes, csv).into_response())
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
