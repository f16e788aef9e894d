//! Trying a cluster before exporting to it.

use axum::Router;
use axum::routing::get;
use catchment_collector::export::{self, ClusterSettings, ProblemKind};
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::settings::Tls;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::target::Target;
use crate::harness::Fixture;

#[tokio::test]
async fn a_test_names_each_node_and_changes_nothing() {
    let Some(target) = Target::new() else { return };
    let mut cluster = target.settings(&format!("http://127.0.0.1:{}", catchment_testkit::free_port()));
    cluster.urls.push(target.url.clone());
    let fixture = Fixture::new().await;
    let report = export::test(&fixture.collector.store, &cluster).await.unwrap();
    assert_eq!(report.nodes[0].problem.as_ref().map(|problem| problem.kind), Some(ProblemKind::Unreachable));
    assert!(report.nodes[1].product.as_ref().unwrap().to_lowercase().contains("search"));
    assert_eq!((report.owner, report.problem, target.indices().await), (None, None, vec![]));
}

#[tokio::test]
async fn a_private_authority_is_trusted_only_through_ca_file() {
    let folder = tempfile::tempdir().unwrap();
    let tls = Tls { on_loopback: true, ..Tls::default() };
    let listener =
        Listener::bind(([127, 0, 0, 1], 0).into(), &tls, Some(folder.path()), Limits::default()).unwrap();
    let mut cluster = ClusterSettings::at(listener.url());
    let node = Router::new().route("/", get(async || r#"{"version": {"number": "9.1.0"}}"#));
    let _server = AbortOnDropHandle::new(tokio::spawn(listener.serve(node, CancellationToken::new())));
    let fixture = Fixture::new().await;

    let refusal = export::test(&fixture.collector.store, &cluster).await.unwrap().problem.unwrap();
    assert!(refusal.message.contains("ca_file"), "{refusal}");
    cluster.ca_file = Some(folder.path().join("certificate.pem"));
    let report = export::test(&fixture.collector.store, &cluster).await.unwrap();
    assert_eq!((report.nodes[0].product.as_deref(), report.problem), (Some("Elasticsearch 9.1.0"), None));
}
