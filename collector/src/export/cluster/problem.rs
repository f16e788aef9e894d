//! Why the cluster takes no documents for now.

use catchment_protocol::one_line;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ExportProblemKind)]
pub enum ProblemKind {
    /// No node answered.
    Unreachable,
    /// The cluster is overloaded or recovering.
    Busy,
    /// The login was refused, or lacks a privilege.
    LoginRefused,
    /// An index is read-only, closed or red, rejects every document, or cannot be created.
    IndexBlocked,
    /// Another collector owns the index prefix.
    NotOwner,
    /// An answer that no cluster should give.
    Unexpected,
    /// The settings can no longer be used, as when `ca_file` is gone.
    Settings,
    /// The collector's own database failed.
    Store,
}

/// Something to wait out or to mend. Nothing is dropped because of one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema, thiserror::Error)]
#[error("{message}")]
#[schema(as = ExportProblem)]
pub struct Problem {
    pub kind: ProblemKind,
    /// The cause and, where there is one, the cure.
    pub message: String,
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// Whether documents for other indices may still go.
    pub(crate) fn is_of_one_index(&self) -> bool {
        self.kind == ProblemKind::IndexBlocked
    }

    /// What a failed request, or a failed item of a bulk request, amounts to.
    pub(super) fn of(status: u16, cause: &Cause) -> Self {
        let (kind, meaning) = match status {
            _ if cause.blocks_index() => (
                ProblemKind::IndexBlocked,
                "an index takes no documents; check the cluster's disks and blocks",
            ),
            _ if cause.lacks_shard() => {
                (ProblemKind::IndexBlocked, "an index is red; see why its primary shard is not assigned")
            }
            300..=399 => {
                (ProblemKind::Unexpected, "redirects are not followed; give the URL of the node itself")
            }
            401 => {
                (ProblemKind::LoginRefused, "the cluster refused the login; check the password or API key")
            }
            403 => (ProblemKind::LoginRefused, "the login lacks a privilege"),
            408 | 429 | 500.. => (ProblemKind::Busy, "the cluster is overloaded or recovering"),
            _ => {
                (ProblemKind::Unexpected, "the cluster refused a request; check that the URL is a cluster's")
            }
        };
        Self::new(kind, format!("{meaning} ({})", cause.describe(status)))
    }
}

/// The `error` of an answer.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Cause {
    #[serde(rename = "type")]
    pub kind: String,
    pub reason: Option<String>,
}

impl Cause {
    /// Whether every document for the index would fail alike, whatever the status says.
    fn blocks_index(&self) -> bool {
        const KINDS: [&str; 4] = [
            "cluster_block_exception",
            "index_closed_exception",
            "validation_exception",
            "index_not_found_exception",
        ];
        const REASONS: [&str; 3] = ["shards open", "pipeline with id", "no write index"];
        let reason = self.reason.as_deref().unwrap_or_default();
        let is_recovering = reason.contains("SERVICE_UNAVAILABLE");
        KINDS.contains(&self.kind.as_str()) && !is_recovering
            || self.kind == "illegal_argument_exception" && REASONS.iter().any(|known| reason.contains(known))
    }

    fn lacks_shard(&self) -> bool {
        ["unavailable_shards_exception", "no_shard_available_action_exception"].contains(&self.kind.as_str())
    }

    /// One short, printable line.
    pub fn describe(&self, status: u16) -> String {
        let parts = [&self.kind, self.reason.as_deref().unwrap_or_default()];
        let said = parts.into_iter().filter(|part| !part.is_empty());
        one_line(&said.fold(format!("HTTP {status}"), |line, part| line + ": " + part))
    }
}
