//! The task that keeps the outbox empty, and waits out whatever stops it.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cluster::{Cluster, Problem, ProblemKind};
use super::round::{Blocked, Round, event};
use crate::storage::Storage;
use crate::{Error, time};

/// How often an idle exporter looks for new parts, and any exporter for new settings.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A pass ends after this long, so that the status is current and blocked indices get another try.
const PASS_TIME: Duration = Duration::from_secs(10);
/// How often an idle exporter makes sure that the cluster is still there, and still its own.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
const UPKEEP_INTERVAL: Duration = Duration::from_secs(3_600);

/// Exports for as long as it is polled. It may be dropped at any point: all progress is in the store.
pub async fn run(store: &Storage) -> Infallible {
    loop {
        if let Err(error) = follow_settings(store).await {
            tracing::error!("export cannot go on: {error:#}");
            sleep(LONGEST_PAUSE).await;
        }
    }
}

/// Returns when the settings change.
async fn follow_settings(store: &Storage) -> crate::Result<()> {
    let state = store.control.export_state().await?;
    let settings = super::settings(store).await?.settings;
    let changed = async {
        while store.control.export_state().await?.revision == state.revision {
            sleep(LOOK_INTERVAL).await;
        }
        Ok(())
    };
    if !settings.is_on() {
        return changed.await;
    }
    let mut status = StatusWriter { store, revision: state.revision, shown: super::status::problem(&state) };
    let cluster = match Cluster::new(&settings) {
        Ok(cluster) => cluster,
        Err(error) => {
            status.show(Some(Problem::new(ProblemKind::Settings, format!("{error:#}")))).await;
            return tokio::time::timeout(LONGEST_PAUSE, changed).await.unwrap_or(Ok(()));
        }
    };
    let now = Instant::now();
    let delivery = Delivery {
        store,
        cluster,
        collector: &state.collector,
        has_templates: false,
        check_due: now,
        upkeep_due: now,
    };
    tokio::select! {
        changed = changed => changed,
        never = delivery.run(status) => match never {},
    }
}

struct Delivery<'a> {
    store: &'a Storage,
    cluster: Cluster,
    collector: &'a str,
    has_templates: bool,
    check_due: Instant,
    upkeep_due: Instant,
}

impl Delivery<'_> {
    async fn run(mut self, mut status: StatusWriter<'_>) -> Infallible {
        let mut pause = LOOK_INTERVAL;
        loop {
            let ends = Instant::now() + PASS_TIME;
            let problem = self.pass(ends).await.err();
            pause = if problem.is_some() { LONGEST_PAUSE.min(pause * 2) } else { LOOK_INTERVAL };
            let has_more = Instant::now() >= ends && problem.as_ref().is_none_or(Problem::is_of_one_index);
            if problem.is_some() {
                self.check_due = Instant::now();
            }
            status.show(problem).await;
            if !has_more {
                sleep(pause.mul_f32(rand::random_range(0.75..=1.0))).await;
            }
        }
    }

    /// Delivers until nothing is left that can go, or the time is up.
    async fn pass(&mut self, ends: Instant) -> Result<(), Problem> {
        let (mut blocked, mut result) = (Blocked::default(), Ok(()));
        while Instant::now() < ends {
            let round = Round::load(self.store, &self.cluster, &blocked).await?;
            if !round.is_empty() || Instant::now() >= self.check_due {
                self.prepare().await?;
            }
            if round.is_empty() {
                break;
            }
            match round.deliver(self.store, &self.cluster, &mut blocked).await {
                Err(problem) if problem.is_of_one_index() => result = Err(problem),
                other => other?,
            }
        }
        result
    }

    /// Comes before every round, so a collector that lost its prefix stops at once.
    async fn prepare(&mut self) -> Result<(), Problem> {
        self.cluster.claim(self.collector).await?;
        if !self.has_templates {
            self.cluster.install_templates().await?;
            self.has_templates = true;
        }
        self.check_due = Instant::now() + CHECK_INTERVAL;
        if Instant::now() >= self.upkeep_due {
            self.upkeep_due = Instant::now() + UPKEEP_INTERVAL;
            self.cluster.restore_batch_size();
            let written = self.store.traffic.exported_days().await?;
            let (kind, message) = match self.cluster.delete_expired(time::now(), &written).await {
                Ok(deleted) if deleted.is_empty() => return Ok(()),
                Ok(deleted) => {
                    ("indices_deleted", format!("Deleted the expired indices {}", deleted.join(", ")))
                }
                Err(problem) => ("indices_not_deleted", format!("Cannot delete expired indices: {problem}")),
            };
            tracing::info!("{message}");
            self.store.control.record_event(&event(kind, message), time::now()).await?;
        }
        Ok(())
    }
}

/// Keeps the stored problem current, and logs when it comes, changes its kind or goes.
struct StatusWriter<'a> {
    store: &'a Storage,
    revision: i64,
    shown: Option<Problem>,
}

impl StatusWriter<'_> {
    async fn show(&mut self, problem: Option<Problem>) {
        if problem != self.shown {
            match self.save(problem.as_ref()).await {
                Ok(()) => self.shown = problem,
                Err(error) => tracing::error!("cannot store the state of export: {error:#}"),
            }
        }
    }

    async fn save(&self, problem: Option<&Problem>) -> crate::Result<()> {
        let kind = |problem: Option<&Problem>| problem.map(|problem| problem.kind);
        if kind(problem) != kind(self.shown.as_ref()) {
            let event = match problem {
                Some(problem) => {
                    tracing::warn!("export waits: {problem}");
                    event("export_waiting", format!("Export waits: {problem}"))
                }
                None => {
                    tracing::info!("export has resumed");
                    event("export_resumed", "Export has resumed".into())
                }
            };
            self.store.control.record_event(&event, time::now()).await?;
        }
        let text = problem.map(serde_json::to_string).transpose().map_err(anyhow::Error::from)?;
        self.store.control.save_export_problem(text.as_deref(), self.revision, time::now()).await
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self::new(ProblemKind::Store, format!("{error:#}"))
    }
}
