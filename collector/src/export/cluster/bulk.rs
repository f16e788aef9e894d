//! Writes documents, and accounts for each one.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::{Cause, Cluster, Problem, ProblemKind};
use crate::export::documents::NewDocument;
use crate::export::indices::IndexKind;

/// The cluster leaves out of its answer what is not read here. A red index holds up the whole request
/// for the timeout, which would be a minute.
const BULK_PATH: &str =
    "_bulk?timeout=10s&filter_path=items.*.status,items.*.error.type,items.*.error.reason";
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// After this many tries in a row that deliver nothing, the problem is shown and waited out.
const FRUITLESS_TRIES: u32 = 3;

/// What became of one document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    Created,
    /// The cluster had it already.
    Repeated,
    /// The cluster will never take it, for this reason.
    Rejected(Box<str>),
    /// The login may not write it, and the rest of its part does not wait for it.
    Forbidden,
    /// It must be sent again.
    Pending,
}

/// The outcome of each document, in order, and why some are pending.
pub struct Report {
    pub outcomes: Vec<Outcome>,
    pub problem: Option<Problem>,
}

#[derive(Deserialize)]
struct BulkAnswer {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    create: ItemResult,
}

#[derive(Deserialize)]
struct ItemResult {
    status: u16,
    #[serde(default)]
    error: Cause,
}

impl Cluster {
    pub async fn write(&self, documents: &[NewDocument]) -> Report {
        let batches = documents.chunks(self.batch_documents.load(Ordering::Relaxed));
        let writes: Vec<_> = batches.map(|batch| self.write_batch(batch)).collect();
        let mut reports = stream::iter(writes).buffered(self.settings.parallel_requests as usize);
        let mut whole = Report { outcomes: Vec::with_capacity(documents.len()), problem: None };
        while let Some(report) = reports.next().await {
            whole.outcomes.extend(report.outcomes);
            whole.problem = report.problem.or(whole.problem);
            if whole.problem.as_ref().is_some_and(|problem| !problem.is_of_one_index()) {
                break;
            }
        }
        whole.outcomes.resize(documents.len(), Outcome::Pending);
        whole.problem = whole.problem.or(self.keep_if_all_rejected(documents, &mut whole.outcomes));
        whole
    }

    /// An index that takes none of its documents is at fault itself, as with a wrong mapping, so they wait.
    /// One that is at fault alone is set aside as soon as it is sent together with sound ones.
    fn keep_if_all_rejected(&self, documents: &[NewDocument], outcomes: &mut [Outcome]) -> Option<Problem> {
        let taken = documents.iter().zip(&*outcomes);
        let taken = taken.filter(|(_, outcome)| matches!(outcome, Outcome::Created | Outcome::Repeated));
        let (mut working, mut problem) = (BTreeSet::new(), None);
        working.extend(taken.map(|(document, _)| (document.kind, document.day)));
        for (NewDocument { kind, day, .. }, outcome) in documents.iter().zip(outcomes) {
            if let Outcome::Rejected(reason) = outcome
                && !working.contains(&(*kind, *day))
            {
                problem.get_or_insert_with(|| {
                    let index = self.prefix.daily(*kind, *day);
                    let message = format!(
                        "{index} rejects every document; check its mappings and pipelines ({reason})"
                    );
                    Problem::new(ProblemKind::IndexBlocked, message)
                });
                *outcome = Outcome::Pending;
            }
        }
        problem
    }

    /// Forgets that a request was too large.
    pub fn restore_batch_size(&self) {
        self.batch_documents.store(self.settings.batch_documents as usize, Ordering::Relaxed);
    }

    async fn write_batch(&self, documents: &[NewDocument]) -> Report {
        let mut outcomes = vec![Outcome::Pending; documents.len()];
        let (mut pause, mut fruitless) = (FIRST_PAUSE, 0);
        loop {
            let before = pending(&outcomes).count();
            let problem = self.write_pending(documents, &mut outcomes).await.err();
            let left = pending(&outcomes).count();
            fruitless = if left < before { 0 } else { fruitless + 1 };
            match &problem {
                None if left > 0 => {}
                Some(Problem { kind: ProblemKind::Busy, .. }) if fruitless < FRUITLESS_TRIES => {
                    tokio::time::sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                _ => return Report { outcomes, problem },
            }
        }
    }

    /// Without an error, this either settles a document or lowers the size of later requests.
    async fn write_pending(
        &self,
        documents: &[NewDocument],
        outcomes: &mut [Outcome],
    ) -> Result<(), Problem> {
        let positions: Vec<_> = pending(outcomes).collect();
        let mut result = Ok(());
        for chosen in positions.chunks(self.batch_documents.load(Ordering::Relaxed)) {
            let body = self.request_body(chosen.iter().map(|&position| &documents[position]));
            let answer = self.send(Method::POST, BULK_PATH, Some(body)).await?;
            match (answer.status, chosen) {
                // No document is more than a few kilobytes, so the limit is at fault and not the document.
                (413, [_]) => {
                    self.restore_batch_size();
                    let message = "even one document is too large (HTTP 413); raise the limit on requests";
                    return Err(Problem::new(ProblemKind::Unexpected, message));
                }
                (413, _) => {
                    self.batch_documents.fetch_min(chosen.len().div_ceil(2), Ordering::Relaxed);
                    break;
                }
                _ => result = result.and(self.settle(answer.json()?, chosen, documents, outcomes).await),
            }
        }
        result
    }

    async fn settle(
        &self,
        answer: BulkAnswer,
        chosen: &[usize],
        documents: &[NewDocument],
        outcomes: &mut [Outcome],
    ) -> Result<(), Problem> {
        if answer.items.len() != chosen.len() {
            let message =
                format!("the cluster accounted for {} of {} documents", answer.items.len(), chosen.len());
            return Err(Problem::new(ProblemKind::Unexpected, message));
        }
        let (mut result, mut missing) = (Ok(()), BTreeSet::new());
        for (Item { create: ItemResult { status, error } }, &position) in answer.items.into_iter().zip(chosen)
        {
            match outcome(status, &error) {
                Ok(outcome) => outcomes[position] = outcome,
                Err(problem) if is_forbidden(documents[position].kind, &problem) => {
                    outcomes[position] = Outcome::Forbidden;
                }
                Err(_) if error.kind == "index_not_found_exception" => {
                    missing.insert((documents[position].kind, documents[position].day));
                }
                Err(problem) => result = result.and(Err(problem)),
            }
        }
        // A cluster may forbid writes to create indices.
        for (kind, day) in missing {
            let index = self.prefix.daily(kind, day);
            match self.create_index(&index, &json!({})).await {
                Err(problem) if is_forbidden(kind, &problem) => {
                    let own =
                        chosen.iter().filter(|&&at| (documents[at].kind, documents[at].day) == (kind, day));
                    own.for_each(|&at| outcomes[at] = Outcome::Forbidden);
                    continue;
                }
                created => created?,
            }
            result = result.and(Err(Problem::new(ProblemKind::Busy, format!("{index} is being created"))));
        }
        result
    }

    fn request_body<'a>(&self, documents: impl Iterator<Item = &'a NewDocument> + Clone) -> Bytes {
        const ACTION_BYTES: usize = 128;
        let mut body = Vec::with_capacity(documents.clone().map(|one| one.json.len() + ACTION_BYTES).sum());
        let (mut index, mut action) = (None, String::new());
        for document in documents {
            if index.replace((document.kind, document.day)) != Some((document.kind, document.day)) {
                let name = self.prefix.daily(document.kind, document.day);
                action = format!(r#"{{"create":{{"_index":"{name}","_id":""#);
            }
            for piece in [action.as_bytes(), &document.id, b"\"}}\n", &document.json, b"\n"] {
                body.extend_from_slice(piece);
            }
        }
        body.into()
    }
}

/// A login may have rights on only those indices that the first release wrote. An upgrade must not cost it those.
fn is_forbidden(kind: IndexKind, problem: &Problem) -> bool {
    kind.is_of_answers() && problem.kind == ProblemKind::LoginRefused
}

fn pending(outcomes: &[Outcome]) -> impl Iterator<Item = usize> {
    (0..outcomes.len()).filter(|&position| outcomes[position] == Outcome::Pending)
}

fn outcome(status: u16, cause: &Cause) -> Result<Outcome, Problem> {
    match status {
        200..300 => Ok(Outcome::Created),
        409 => Ok(Outcome::Repeated),
        _ => match Problem::of(status, cause) {
            Problem { kind: ProblemKind::Unexpected, .. } => {
                Ok(Outcome::Rejected(cause.describe(status).into()))
            }
            problem => Err(problem),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_of_the_document_itself_rejects_it() {
        use ProblemKind::{Busy, IndexBlocked, LoginRefused};
        let cases = [
            (400, "document_parsing_exception", "failed to parse field", None),
            (400, "mapper_parsing_exception", "failed to parse field", None),
            (400, "illegal_argument_exception", "Limit of total fields [1000]", None),
            (
                400,
                "illegal_argument_exception",
                "has [1000]/[1000] maximum normal shards open",
                Some(IndexBlocked),
            ),
            (400, "validation_exception", "this action would add [2] total shards", Some(IndexBlocked)),
            (400, "index_closed_exception", "closed", Some(IndexBlocked)),
            (403, "cluster_block_exception", "[FORBIDDEN/8/index write (api)]", Some(IndexBlocked)),
            (429, "cluster_block_exception", "[TOO_MANY_REQUESTS/12/disk usage exceeded", Some(IndexBlocked)),
            (503, "cluster_block_exception", "[SERVICE_UNAVAILABLE/1/state not recovered", Some(Busy)),
            (429, "es_rejected_execution_exception", "queue is full", Some(Busy)),
            (503, "unavailable_shards_exception", "primary shard is not active", Some(IndexBlocked)),
            (403, "security_exception", "action is unauthorized", Some(LoginRefused)),
        ];
        for (status, kind, reason, expected) in cases {
            let found = outcome(status, &Cause { kind: kind.into(), reason: Some(reason.into()) });
            assert_eq!(found.err().map(|problem| problem.kind), expected, "{kind}: {reason}");
        }
    }
}
