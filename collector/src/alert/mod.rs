//! Alerts: rules over each new minute, and their delivery.
//!
//! `judge` feeds each complete minute to the [`rules`], and saves their state together with the alerts
//! that they gave. `announce` queues those that are news, and `delivery` works the queues off. Settings,
//! silences and receivers are in the store, so these functions work from any process.

mod announce;
mod arrivals;
mod delivery;
mod judge;
mod metrics;
mod model;
mod receiver;
pub mod rules;
mod send;
mod settings;
mod silence;

use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use model::{Alert, Finding, Kind, NameEvidence, NetworkEvidence, Resolution, Severity, Status};
pub use receiver::{Receiver, ReceiverKind, ReceiverSettings, put_receiver, receivers, remove_receiver};
pub use send::test_receiver;
pub use settings::AlertSettings;
pub(crate) use settings::THRESHOLDS;
pub use silence::{NewSilence, Silence, add_silence, end_silence};

use self::metrics::AlertMetrics;
use crate::store::Store;
pub use crate::store::alerts::AlertFilter;
use crate::{Collector, Error, Result, time};

const SETTING: &str = "alerts";

/// The alerts of a running collector.
pub struct Alerts {
    metrics: AlertMetrics,
    queued: Notify,
}

impl Alerts {
    pub(crate) async fn open(store: &Store, registry: &mut Registry) -> Result<Self> {
        let alerts = Self { metrics: AlertMetrics::register(registry), queued: Notify::new() };
        alerts.recount(store).await?;
        Ok(alerts)
    }

    /// How many alerts are firing and not silenced.
    pub fn firing_count(&self) -> usize {
        self.metrics.firing_count()
    }

    /// Makes a new or ended silence show in that count at once.
    pub(crate) async fn recount(&self, store: &Store) -> Result<()> {
        self.metrics.refresh(store, store.alerts_judged_until().await?, time::now()).await
    }
}

pub(crate) async fn run(collector: Arc<Collector>, stop: CancellationToken) {
    tokio::join!(judge::run(collector.clone(), stop.clone()), delivery::run(collector, stop));
}

pub async fn settings(store: &Store) -> Result<AlertSettings> {
    Ok(store.setting(SETTING).await?.unwrap_or_default())
}

/// Replaces the settings, which apply from the next minute.
pub async fn configure(store: &Store, settings: &AlertSettings) -> Result<()> {
    settings.validate()?;
    store.save_setting(SETTING, settings).await
}

/// Matching alerts, the newest first.
pub async fn list(store: &Store, filter: &AlertFilter, limit: u32) -> Result<Vec<Alert>> {
    let mut alerts = store.alerts(filter, limit).await?;
    mark_silenced(store, &mut alerts).await?;
    Ok(alerts)
}

pub async fn get(store: &Store, id: i64) -> Result<Alert> {
    let mut alert =
        store.alert(id).await?.ok_or_else(|| Error::NotFound(format!("there is no alert {id}")))?;
    mark_silenced(store, std::slice::from_mut(&mut alert)).await?;
    Ok(alert)
}

async fn mark_silenced(store: &Store, alerts: &mut [Alert]) -> Result<()> {
    let silences = store.silences(time::now()).await?;
    for alert in alerts {
        alert.silenced = alert.status == Status::Firing && silence::cover(&silences, alert);
    }
    Ok(())
}
