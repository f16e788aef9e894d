//! Tries a cluster without changing it.

use std::sync::atomic::Ordering;

use catchment_protocol::one_line;
use futures_util::future::join_all;
use reqwest::Method;
use serde::{Deserialize, Serialize};

use super::{Cluster, Node, Owner, Problem};

/// What a cluster said when it was tried.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct ClusterReport {
    pub nodes: Vec<NodeReport>,
    /// Absent until a collector first writes under the index prefix.
    pub owner: Option<Owner>,
    /// Why this collector could not export. Some nodes may fail without one.
    pub problem: Option<Problem>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct NodeReport {
    pub url: String,
    /// Such as `OpenSearch 3.5.0`.
    pub product: Option<String>,
    pub problem: Option<Problem>,
}

#[derive(Deserialize)]
struct Greeting {
    version: Version,
}

#[derive(Deserialize)]
struct Version {
    number: String,
    distribution: Option<String>,
}

impl Cluster {
    /// Asks each node who it is, and the cluster who owns the prefix and what the login may do.
    pub async fn check(&self, collector: &str) -> ClusterReport {
        let nodes = join_all(self.nodes.iter().map(greet)).await;
        let Some(working) = nodes.iter().position(|node| node.problem.is_none()) else {
            return ClusterReport {
                problem: nodes.iter().find_map(|node| node.problem.clone()),
                nodes,
                owner: None,
            };
        };
        self.preferred.store(working, Ordering::Relaxed);
        let (owner, mut problem) = match self.owner().await {
            Ok(owner) => (owner.clone(), owner.and_then(|owner| self.require(owner, collector).err())),
            Err(problem) => (None, Some(problem)),
        };
        if problem.is_none() {
            problem = self.check_rights(&self.nodes[working], owner.is_none()).await.err();
        }
        ClusterReport { nodes, owner, problem }
    }
}

async fn greet(node: &Node) -> NodeReport {
    let greeting = node.send(Method::GET, "", None).await.and_then(|answer| answer.json::<Greeting>());
    let product = greeting.as_ref().ok().map(|Greeting { version }| {
        let is_opensearch = version.distribution.as_deref() == Some("opensearch");
        one_line(&format!(
            "{} {}",
            if is_opensearch { "OpenSearch" } else { "Elasticsearch" },
            version.number
        ))
    });
    NodeReport { url: node.url.to_string(), product, problem: greeting.err() }
}
