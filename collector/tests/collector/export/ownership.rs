//! Two collectors and one index prefix.

use catchment_collector::export::{self, ProblemKind};
use catchment_collector::time;
use catchment_protocol::page::BootId;
use catchment_protocol::window::Window;

use super::target::{Target, crowd, crowd_totals, drained, waiting};
use crate::harness::{Fixture, MIDNIGHT, page};

/// Gives a collector a window of the one probe that both read.
async fn read(fixture: &Fixture, sequence: u64) {
    let window = Window { sequence, ..crowd(MIDNIGHT + 60 * sequence as i64, 150).0 };
    let (location, page) = (fixture.location("ams").await, page("ns1", BootId([1; 16]), vec![window]));
    fixture.collector.puller.intake().take(&location, page, time::now()).await.unwrap();
}

#[tokio::test]
async fn a_second_collector_is_refused_until_it_takes_over_and_then_counts_nothing_twice() {
    let Some(target) = Target::new() else { return };
    let cluster = target.settings(&target.url);
    // The first folds its windows and the second does not, so their rows must never mix.
    let first = Fixture::with(|settings| {
        settings.elasticsearch = cluster.clone();
        settings.storage.max_documents_per_window = 100;
    });
    let (first, second) = (first.await, target.collector().await);
    read(&first, 1).await;
    let first_running = first.run();
    drained(&first).await;

    read(&second, 1).await;
    read(&second, 2).await;
    let second_running = second.run();
    assert!(waiting(&second, ProblemKind::NotOwner).await.message.contains("take-over"));
    let report = export::test(&second.collector.store, &cluster).await.unwrap();
    assert_eq!(report.problem.map(|problem| problem.kind), Some(ProblemKind::NotOwner));
    assert_eq!(target.totals().await, (100, crowd_totals(1, 150).1));

    assert_eq!(export::take_over(&second.collector.store, &cluster).await.unwrap(), report.owner);
    assert_eq!(drained(&second).await.counts.conflicting_parts, 1);
    read(&first, 2).await;
    read(&first, 3).await;
    waiting(&first, ProblemKind::NotOwner).await;
    assert_eq!(target.totals().await, (250, crowd_totals(2, 150).1));
    first_running.stop().await;
    second_running.stop().await;
    target.clear().await;
}
