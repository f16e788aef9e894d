//! The Prometheus metrics of alerting.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::{Kind, silence};
use crate::Result;
use crate::storage::Storage;

type Label = [(&'static str, &'static str); 1];

#[derive(Debug, Clone, Copy)]
pub(super) enum Outcome {
    Delivered,
    Failed,
    Dropped,
}

#[derive(Debug, Default)]
pub(super) struct AlertMetrics {
    firing: Family<Label, Gauge>,
    silenced: Gauge,
    minutes: Counter,
    judging_seconds: Counter<f64, AtomicU64>,
    judged_until: Gauge,
    notifications: Family<Label, Counter>,
    queued: Gauge,
    pub unjudged_servers: Gauge,
    pub stalled: Gauge,
}

impl AlertMetrics {
    pub fn register(registry: &mut Registry) -> Self {
        let new = Self::default();
        registry.register("alerts_firing", "Alerts that are firing and not silenced", new.firing.clone());
        registry.register("alerts_silenced", "Alerts that are firing and silenced", new.silenced.clone());
        registry.register("alert_minutes", "Minutes that the rules have judged", new.minutes.clone());
        registry.register(
            "alert_judging_seconds",
            "Time spent on those minutes",
            new.judging_seconds.clone(),
        );
        registry.register(
            "alert_judged_timestamp_seconds",
            "The end of the last minute judged",
            new.judged_until.clone(),
        );
        registry.register("alert_notifications", "Attempts to notify, by outcome", new.notifications.clone());
        registry.register("alert_notifications_queued", "Notifications that wait", new.queued.clone());
        registry.register(
            "unjudged_servers",
            "Servers that answer, and whose traffic the alert rules do not see",
            new.unjudged_servers.clone(),
        );
        registry.register("judging_stalled", "1 while judging fails", new.stalled.clone());
        [Outcome::Delivered, Outcome::Failed, Outcome::Dropped]
            .into_iter()
            .for_each(|outcome| new.count(outcome, 0));
        new
    }

    pub fn firing_count(&self) -> usize {
        Kind::every().map(|kind| self.firing.get_or_create(&[("kind", kind.name())]).get() as usize).sum()
    }

    pub fn judged_minute(&self, took: Duration) {
        self.minutes.inc();
        self.judging_seconds.inc_by(took.as_secs_f64());
    }

    pub fn count(&self, outcome: Outcome, count: u64) {
        let outcome = match outcome {
            Outcome::Delivered => "delivered",
            Outcome::Failed => "failed",
            Outcome::Dropped => "dropped",
        };
        self.notifications.get_or_create(&[("outcome", outcome)]).inc_by(count);
    }

    pub async fn refresh(&self, store: &Storage, judged_until: Option<i64>, now: i64) -> Result<()> {
        let (firing, silences) = (store.control.firing_alerts().await?, store.control.silences(now).await?);
        let (silenced, heard): (Vec<_>, Vec<_>) =
            firing.iter().partition(|alert| silence::cover(&silences, alert));
        for kind in Kind::every() {
            let count = heard.iter().filter(|alert| alert.kind == kind).count();
            self.firing.get_or_create(&[("kind", kind.name())]).set(count as i64);
        }
        self.silenced.set(silenced.len() as i64);
        self.judged_until.set(judged_until.unwrap_or(0));
        self.queued.set(store.control.queued_notifications().await?);
        Ok(())
    }
}
