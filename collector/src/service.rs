//! A collector: its parts, and the tasks that keep them going.

use std::fs::{File, TryLockError};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use catchment_protocol::listen::Listener;
use catchment_protocol::state;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

use crate::alert::{self, Alerts};
use crate::enrich::{AddressDatabases, Privacy};
use crate::export::{self, Exporter};
use crate::pull::{Intake, PullMetrics, Puller};
use crate::settings::Settings;
use crate::store::Store;
use crate::{Result, time, web};

/// Longer than a round of pulls takes, so that a minute is mostly rolled up in one go.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);
/// The disk cap is checked every round, and ages every this many.
const ROUNDS_BETWEEN_AGEING: u64 = 720;

#[non_exhaustive]
pub struct Collector {
    pub settings: Settings,
    pub store: Store,
    pub databases: Arc<AddressDatabases>,
    pub puller: Arc<Puller>,
    pub exporter: Exporter,
    pub alerts: Alerts,
    pub metrics: Registry,
    database_bytes: Gauge,
    _only_collector: File,
}

impl Collector {
    /// Opens the data folder and the address databases. Nothing is pulled or served until [`Self::run`].
    pub async fn open(settings: Settings) -> anyhow::Result<Arc<Self>> {
        settings.validate()?;
        let general = &settings.general;
        let databases = Arc::new(AddressDatabases::open(general.asn_db.clone(), general.country_db.clone())?);
        let only_collector = lock_folder(&settings)?;
        let store = Store::open(&general.data, general.key_file.as_deref()).await?;
        let privacy = Privacy::new(&settings.privacy, store.vault().derive("pseudonyms"))?;
        let intake =
            Intake::open(store.clone(), databases.clone(), privacy, settings.storage.clone()).await?;
        let puller = Arc::new(Puller::new(store.clone(), intake, &settings.pull));

        let mut metrics = Registry::with_prefix("catchment_collector");
        let database_bytes = Gauge::default();
        metrics.register("database_bytes", "Bytes of the database that hold data", database_bytes.clone());
        metrics.register_collector(Box::new(PullMetrics(puller.clone())));
        let exporter = Exporter::open(&store, &settings.elasticsearch, &mut metrics).await?;
        let alerts = Alerts::open(&store, &mut metrics).await?;
        Ok(Arc::new(Self {
            settings,
            store,
            databases,
            puller,
            exporter,
            alerts,
            metrics,
            database_bytes,
            _only_collector: only_collector,
        }))
    }

    /// Binds the address in the settings.
    pub fn bind(settings: &Settings) -> anyhow::Result<Listener> {
        Ok(Listener::bind(
            settings.general.listen,
            &settings.tls,
            Some(&settings.general.data),
            settings.limits,
        )?)
    }

    /// Collects and serves until `stop`, and returns once all is safely stored.
    pub async fn run(
        self: Arc<Self>,
        listener: Listener,
        site: web::Site,
        stop: CancellationToken,
    ) -> anyhow::Result<()> {
        let stop = stop.child_token();
        let tasks = [
            tokio::spawn(self.puller.clone().run(stop.clone())),
            tokio::spawn(self.clone().keep_up(stop.clone())),
            tokio::spawn(export::run(self.clone(), stop.clone())),
            tokio::spawn(alert::run(self.clone(), stop.clone())),
        ];
        let served = listener.serve(web::router(self.clone(), site), stop.clone()).await;
        stop.cancel();
        for task in tasks {
            task.await?;
        }
        self.store.close().await;
        Ok(served?)
    }

    async fn keep_up(self: Arc<Self>, stop: CancellationToken) {
        let mut last_error = String::new();
        for round in 0.. {
            if stop.run_until_cancelled(tokio::time::sleep(UPKEEP_INTERVAL)).await.is_none() {
                return;
            }
            let error = self.upkeep(round).await.err().map(|error| error.to_string()).unwrap_or_default();
            if !error.is_empty() && error != last_error {
                tracing::error!(error, "cannot roll up or delete stored traffic");
            }
            last_error = error;
        }
    }

    async fn upkeep(&self, round: u64) -> Result<()> {
        let databases = self.databases.clone();
        tokio::task::spawn_blocking(move || databases.reload_if_changed())
            .await
            .map_err(anyhow::Error::from)?;
        // Deleting comes first: on a full disk it is what lets the rest go on.
        self.store.enforce_cap(self.settings.retention.max_disk, time::now()).await?;
        if round.is_multiple_of(ROUNDS_BETWEEN_AGEING) {
            self.store.delete_aged(&self.settings.retention, time::now()).await?;
        }
        self.store.roll_up(time::now()).await?;
        self.database_bytes.set(self.store.used_bytes().await? as i64);
        Ok(())
    }
}

fn lock_folder(settings: &Settings) -> anyhow::Result<File> {
    let folder = &settings.general.data;
    let cannot = || format!("cannot write to {}; choose another folder with --data", folder.display());
    state::create_folder(folder).with_context(cannot)?;
    let file = File::create(folder.join("collector.lock")).with_context(cannot)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(anyhow!(
            "another collector is using {}; stop it, or choose another folder with --data",
            folder.display()
        )),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
    }
}
