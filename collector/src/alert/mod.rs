//! Alerts: rules over each new minute, and their delivery.

use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

use crate::Collector;
use crate::store::Store;

/// The alerts of a running collector.
pub struct Alerts {}

impl Alerts {
    pub(crate) async fn open(_store: &Store, _metrics: &mut Registry) -> crate::Result<Self> {
        Ok(Self {})
    }
}

pub(crate) async fn run(_collector: Arc<Collector>, _stop: CancellationToken) {}
