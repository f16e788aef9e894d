//! The state of export for Prometheus. A scrape reads a copy, and so never waits for the database.

use std::convert::Infallible;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;

use super::ExportStatus;
use crate::storage::Storage;
use crate::{held, time};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Default)]
pub struct ExportMetrics(Arc<Mutex<ExportStatus>>);

impl ExportMetrics {
    /// Delivery reports a store that fails; here the last figures stand.
    pub async fn refresh(&self, store: &Storage) {
        let Ok(mut status) = super::status(store).await else { return };
        let mut shown = held(self.0.lock());
        // A part that was dropped on its way out is taken off the loss, but a counter must not fall.
        status.counts.dropped_parts = status.counts.dropped_parts.max(shown.counts.dropped_parts);
        status.counts.dropped_queries = status.counts.dropped_queries.max(shown.counts.dropped_queries);
        *shown = status;
    }

    pub async fn follow(&self, store: &Storage) -> Infallible {
        loop {
            tokio::time::sleep(REFRESH_INTERVAL).await;
            self.refresh(store).await;
        }
    }
}

impl Collector for ExportMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let status = held(self.0.lock()).clone();
        let ExportStatus { backlog, counts, .. } = status;
        let age_s = backlog.since.map_or(0, |since| (time::now() - since.timestamp()).max(0));
        let gauges = [
            ("export_enabled", "Whether a cluster is set", status.is_on().into()),
            ("export_waiting", "Whether a problem holds up export", status.problem.is_some().into()),
            ("outbox_parts", "Window parts that wait for the cluster", backlog.parts as i64),
            ("outbox_bytes", "Bytes that wait for the cluster", backlog.bytes as i64),
            (
                "outbox_limit_bytes",
                "Bytes beyond which the oldest parts are dropped",
                status.outbox_size as i64,
            ),
            ("outbox_age_seconds", "How long the oldest part has waited", age_s),
        ];
        for (name, help, value) in gauges {
            ConstGauge::new(value).encode(encoder.encode_descriptor(
                name,
                help,
                None,
                MetricType::Gauge,
            )?)?;
        }
        let counters = [
            ("export_created_documents", "Documents that the cluster created", counts.created_documents),
            (
                "export_repeated_documents",
                "Documents that the cluster had already",
                counts.repeated_documents,
            ),
            ("export_rejected_documents", "Documents that the cluster rejected", counts.rejected_documents),
            (
                "export_conflicting_parts",
                "Parts that the cluster has in another form",
                counts.conflicting_parts,
            ),
            (
                "outbox_dropped_parts",
                "Parts that were dropped before the cluster had them",
                counts.dropped_parts,
            ),
            ("outbox_dropped_queries", "Queries in the dropped parts", counts.dropped_queries),
        ];
        for (name, help, value) in counters {
            let counter = ConstCounter::new(value.max(0) as u64);
            counter.encode(encoder.encode_descriptor(name, help, None, MetricType::Counter)?)?;
        }
        Ok(())
    }
}
