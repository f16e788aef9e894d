//! Which collector writes under an index prefix. One document in the cluster says so.

use std::collections::HashMap;

use catchment_protocol::one_line;
use chrono::{DateTime, SubsecRound, Utc};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Cause, Cluster, Problem, ProblemKind};
use crate::export::documents::NewDocument;
use crate::export::indices::owner_definition;

/// The collector that may write.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = IndexOwner)]
pub struct Owner {
    /// The random id of the collector's data folder.
    pub collector: String,
    pub host: String,
    pub since: DateTime<Utc>,
}

impl Owner {
    fn new(collector: &str) -> Self {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        Self { collector: collector.into(), host: host.trim().into(), since: Utc::now().trunc_subsecs(0) }
    }
}

#[derive(Deserialize)]
struct Found<T> {
    #[serde(rename = "_source")]
    source: T,
}

/// What the cluster has of some parts.
#[derive(Default)]
pub struct Written {
    /// The `digest` of each summary that is there, by its id.
    pub digests: HashMap<String, String>,
    /// The days of which that cannot be told, and why.
    pub unreadable_days: HashMap<i64, Problem>,
}

impl Cluster {
    pub(super) async fn owner(&self) -> Result<Option<Owner>, Problem> {
        let answer = self.get(&self.owner_path("_doc")).await?;
        if answer.status == 404 { Ok(None) } else { answer.json().map(|found: Found<_>| Some(found.source)) }
    }

    /// Fails unless this collector owns the prefix, or nobody did. A cluster that was emptied gets its
    /// templates back here, before a write can create an index without them.
    pub async fn claim(&self, collector: &str) -> Result<Owner, Problem> {
        if let Some(owner) = self.owner().await? {
            return self.require(owner, collector);
        }
        self.install_templates().await?;
        let ours = Owner::new(collector);
        match self.write_owner("_create", &ours).await? {
            true => Ok(ours),
            false => {
                let vanished =
                    || Problem::new(ProblemKind::Busy, "the owner of the index prefix is changing");
                self.require(self.owner().await?.ok_or_else(vanished)?, collector)
            }
        }
    }

    /// Makes this collector the owner, and returns the one before.
    pub async fn take_over(&self, collector: &str) -> Result<Option<Owner>, Problem> {
        let Some(other) = self.owner().await?.filter(|owner| owner.collector != collector) else {
            return self.claim(collector).await.map(|_| None);
        };
        self.write_owner("_doc", &Owner::new(collector)).await?;
        self.claim(collector).await.map(|_| Some(other))
    }

    pub(super) fn require(&self, owner: Owner, collector: &str) -> Result<Owner, Problem> {
        if owner.collector == collector {
            return Ok(owner);
        }
        let message = format!(
            "another collector, on {}, has owned the index prefix \"{}\" since {}; choose another \
             index_prefix, or run `catchment-collector elasticsearch take-over`",
            one_line(&owner.host),
            self.prefix,
            owner.since,
        );
        Err(Problem::new(ProblemKind::NotOwner, message))
    }

    /// Looks for these summaries.
    pub async fn written(&self, summaries: &[&NewDocument]) -> Result<Written, Problem> {
        // A closed index refuses the write that follows, and says so there.
        const ABSENT: [&str; 2] = ["index_not_found_exception", "index_closed_exception"];
        if summaries.is_empty() {
            return Ok(Written::default());
        }
        let wanted = summaries.iter().map(|summary| {
            let index = self.prefix.daily(summary.kind, summary.day);
            json!({"_index": index, "_id": String::from_utf8_lossy(&summary.id), "_source": ["digest"]})
        });
        let body = json!({"docs": wanted.collect::<Vec<_>>()}).to_string();
        let answer: serde_json::Value = self.send(Method::POST, "_mget", Some(body.into())).await?.json()?;
        let mut written = Written::default();
        for (found, summary) in answer["docs"].as_array().into_iter().flatten().zip(summaries) {
            if let Some(cause) =
                Cause::deserialize(&found["error"]).ok().filter(|cause| !ABSENT.contains(&&*cause.kind))
            {
                let problem = Problem::of(if cause.kind == "security_exception" { 403 } else { 503 }, &cause);
                let index = self.prefix.daily(summary.kind, summary.day);
                let problem =
                    Problem::new(problem.kind, format!("cannot read what {index} holds: {problem}"));
                written.unreadable_days.insert(summary.day, problem);
            }
            if let (Some(id), Some(digest)) = (found["_id"].as_str(), found["_source"]["digest"].as_str()) {
                written.digests.insert(id.into(), digest.into());
            }
        }
        Ok(written)
    }

    /// False if another collector wrote first.
    async fn write_owner(&self, action: &str, owner: &Owner) -> Result<bool, Problem> {
        self.create_index(&self.prefix.owner_index(), &owner_definition(&self.settings)).await?;
        let answer = self.put(&self.owner_path(action), &json!(owner)).await?;
        if answer.status == 409 { Ok(false) } else { answer.succeeded().map(|()| true) }
    }

    fn owner_path(&self, action: &str) -> String {
        format!("{}/{action}/owner", self.prefix.owner_index())
    }
}
