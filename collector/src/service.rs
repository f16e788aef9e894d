//! The tasks that keep a collector going.

use std::sync::Arc;
use std::time::Duration;

use catchment_protocol::listen::Listener;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::alert::{self, AlertParts};
use crate::settings::Settings;
use crate::{Collector, Result, export, time, web};

/// Longer than a round of pulls takes, so that a minute is mostly rolled up in one go.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);
/// The disk cap is checked every round, and ages every this many.
const ROUNDS_BETWEEN_AGEING: u64 = 720;

impl Collector {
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
        self.compiled_run(listener, site, stop).await
    }

    /// An `async fn` is compiled in each crate that awaits it, with all that it awaits. The box keeps
    /// that work here, where it is done once.
    #[inline(never)]
    fn compiled_run(
        self: Arc<Self>,
        listener: Listener,
        site: web::Site,
        stop: CancellationToken,
    ) -> BoxFuture<'static, anyhow::Result<()>> {
        Box::pin(self.collect_and_serve(listener, site, stop))
    }

    async fn collect_and_serve(
        self: Arc<Self>,
        listener: Listener,
        site: web::Site,
        stop: CancellationToken,
    ) -> anyhow::Result<()> {
        let stop = stop.child_token();
        let retention = &self.settings.retention;
        let alerting = AlertParts {
            store: self.store.clone(),
            puller: self.puller.clone(),
            alerts: self.alerts.clone(),
            kept_days: retention.event_days,
        };
        let tasks = [
            tokio::spawn(self.puller.clone().run(stop.clone())),
            tokio::spawn(self.clone().keep_up(stop.clone())),
            tokio::spawn(export::run(
                self.store.clone(),
                self.exporter.clone(),
                retention.max_disk,
                stop.clone(),
            )),
            tokio::spawn(alert::run(alerting, stop.clone())),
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
        let ageing = round.is_multiple_of(ROUNDS_BETWEEN_AGEING);
        self.store.traffic.keep_up(&self.settings.retention, ageing, time::now()).await?;
        self.database_bytes.set(self.store.database.used_bytes().await? as i64);
        Ok(())
    }
}
