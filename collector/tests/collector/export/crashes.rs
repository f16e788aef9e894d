//! SIGKILL at the worst moment, for the collector and for the cluster.

use std::path::Path;
use std::process::Command;

use catchment_collector::export::{self, ClusterSettings, ProblemKind};
use catchment_collector::store::Store;
use catchment_testkit::{Process, cluster_url, skip};
use reqwest::Method;
use serde_json::Value;
use tempfile::TempDir;

use super::proxy::{Fault, Proxy};
use super::target::{Target, crowd, crowd_totals, drained, exporting, status, waiting};
use crate::harness::{Fixture, MIDNIGHT, eventually};

#[tokio::test]
async fn a_collector_killed_between_a_write_and_its_acknowledgement_counts_nothing_twice() {
    let Some(target) = Target::new() else { return };
    let proxy =
        Proxy::start(&target.url, |earlier, _| if earlier == 0 { Fault::None } else { Fault::Hang }).await;
    let fixture = Fixture::new().await;
    let cluster =
        ClusterSettings { batch_documents: 150, parallel_requests: 1, ..target.settings(&proxy.url) };
    export::configure(&fixture.collector.store, &cluster).await.unwrap();
    for minute in 0..4 {
        fixture.store("ams", "ns1", crowd(MIDNIGHT + 60 * minute, 100)).await;
    }
    let Fixture { collector, folder: _kept, .. } = fixture;
    let data = collector.settings.general.data.clone();
    collector.store.close().await;
    drop(collector);
    let serve = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
        Process::spawn(command.args(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(&data))
    };

    let doomed = serve();
    eventually("a write is unacknowledged", async || proxy.applied().contains(&Fault::Hang).then_some(()))
        .await;
    drop(doomed);
    let store = Store::open(&data, None).await.unwrap();
    assert_eq!((store.backlog().await.unwrap().parts, target.totals().await), (3, crowd_totals(2, 100)));

    proxy.heal();
    let second = serve();
    eventually("the outbox is empty", async || (store.backlog().await.unwrap().parts == 0).then_some(()))
        .await;
    assert_eq!(target.totals().await, crowd_totals(4, 100));
    assert!(export::status(&store).await.unwrap().counts.repeated_documents >= 101);
    drop(second);
    target.clear().await;
}

/// A cluster that a test may kill.
struct OwnCluster(TempDir);

impl OwnCluster {
    fn script(&self, action: &str) -> Command {
        let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/cluster"));
        // A cluster that lives for seconds gains nothing from the optimising compiler.
        command.env("OPENSEARCH_JAVA_OPTS", "-Xms384m -Xmx384m -XX:TieredStopAtLevel=1");
        command.arg(action).arg(self.0.path());
        command
    }

    async fn start(&self) -> Option<String> {
        let output = tokio::process::Command::from(self.script("start")).output().await.unwrap();
        match output.status.success() {
            true => Some(String::from_utf8(output.stdout).unwrap().trim().into()),
            false => skip(&String::from_utf8_lossy(&output.stderr)),
        }
    }

    fn kill(&self) {
        assert!(self.script("kill").status().unwrap().success());
    }
}

impl Drop for OwnCluster {
    fn drop(&mut self) {
        self.kill();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cluster_killed_in_the_middle_of_a_bulk_ends_up_with_every_query_once() {
    // Whoever runs the tests without a cluster wants none installed either.
    let Some(_) = cluster_url() else { return };
    let cluster = OwnCluster(tempfile::tempdir_in("/var/tmp").unwrap());
    let Some(url) = cluster.start().await else { return };
    let target = Target::at(url);
    let fixture = exporting(ClusterSettings { batch_documents: 4_000, ..target.settings(&target.url) }).await;
    for minute in 0..10 {
        fixture.store("ams", "ns1", crowd(MIDNIGHT + 60 * minute, 3_000)).await;
    }
    let running = fixture.run();
    // The cluster has indexed more than was acknowledged, and is at work on a request.
    let is_mid_bulk = async || {
        let acknowledged = status(&fixture).await.counts.created_documents;
        let nodes = target.ask(Method::GET, "_nodes/stats/indices,thread_pool/indexing", Value::Null).await;
        let node = nodes["nodes"].as_object()?.values().next()?;
        let indexed = node["indices"]["indexing"]["index_total"].as_i64()?;
        (acknowledged > 0 && indexed > acknowledged + 100 && node["thread_pool"]["write"]["active"] != 0)
            .then_some(())
    };
    eventually("a bulk request is under way", is_mid_bulk).await;
    cluster.kill();
    waiting(&fixture, ProblemKind::Unreachable).await;
    assert!(status(&fixture).await.backlog.parts > 0);
    fixture.store("ams", "ns1", crowd(MIDNIGHT + 600, 3_000)).await;

    assert_eq!(cluster.start().await, Some(target.url.clone()));
    drained(&fixture).await;
    assert_eq!(target.totals().await, crowd_totals(11, 3_000));
    running.stop().await;
}
