//! Whether the login may do what export does.
//!
//! The products have no common way to ask. But both check a request's rights before its content, so each
//! kind of request is sent in a form that cannot succeed, and only a refusal of the login counts.

use reqwest::Method;
use serde_json::json;

use super::{Cluster, Node, Problem, ProblemKind};
use crate::export::indices::IndexKind;

impl Cluster {
    pub(super) async fn check_rights(&self, node: &Node, needs_owner_index: bool) -> Result<(), Problem> {
        let absent = |kind| format!("{}-rights-check", self.prefix.template_name(kind));
        let index = absent(IndexKind::Traffic);
        let mut trials = vec![
            (
                "to write index templates: manage_index_templates, or in OpenSearch cluster_manage_index_templates",
                Method::PUT,
                format!("_index_template/{index}"),
                json!({"index_patterns": [index], "composed_of": [index]}).to_string(),
            ),
            (
                "for _mget: read on the indices, and in OpenSearch cluster_composite_ops",
                Method::POST,
                "_mget".to_owned(),
                json!({"docs": [{"_index": absent(IndexKind::Servers), "_id": "none"}]}).to_string(),
            ),
            (
                "for _bulk: write on the indices, and in OpenSearch cluster_composite_ops",
                Method::POST,
                "_bulk?require_alias=true".to_owned(),
                format!("{}\n{{}}\n", json!({"create": {"_index": index}})),
            ),
        ];
        trials.extend(IndexKind::ALL.map(|kind| {
            let path = format!("{}/_doc?op_type=create&require_alias=true", absent(kind));
            ("to write documents: write on the indices", Method::POST, path, "{}".to_owned())
        }));
        if needs_owner_index {
            let impossible = json!({"settings": {"catchment_rights_check": true}}).to_string();
            trials.push((
                "to create indices: manage on the indices",
                Method::PUT,
                self.prefix.owner_index(),
                impossible,
            ));
        }
        for (right, method, path, body) in trials {
            let outcome = node.send(method, &path, Some(body.into())).await?.succeeded();
            if let Some(refusal) = outcome.err().filter(|problem| problem.kind == ProblemKind::LoginRefused) {
                return Err(Problem::new(refusal.kind, format!("export needs the right {right}; {refusal}")));
            }
        }
        Ok(())
    }
}
