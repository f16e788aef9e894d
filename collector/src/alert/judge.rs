//! Feeding the rules with stored minutes and the state of the links, and saving what they find.

use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::rules::{Links, Minute, Outbox, Rules};
use super::{Alert, AlertParts, AlertSettings, Resolution, Status, announce};
use crate::blocking::compute;
use crate::control::alerts::AlertFilter;
use crate::model::Summary;
use crate::pull::LocationStatus;
use crate::storage::Storage;
use crate::time::{self, DAY_S, HOUR_S, MINUTE_S};
use crate::traffic::ArrivalMark;
use crate::{Result, export};

const ROUND_PAUSE: Duration = Duration::from_secs(1);
/// A backlog is saved, and the links are looked at, at least this often.
const LONGEST_ROUND: Duration = Duration::from_secs(2);
/// How long, beyond the time between pulls, a minute waits for a server that may still deliver.
const PATIENCE_S: i64 = 25;

struct Judge {
    parts: AlertParts,
    rules: Rules,
    arrivals: Arrivals,
    /// The last part that `arrivals` knows of.
    mark: ArrivalMark,
    cleaned_at: i64,
}

pub(super) async fn run(parts: AlertParts, stop: CancellationToken) {
    let (mut judge, mut last_error) = (None, String::new());
    loop {
        let (parts, known) = (parts.clone(), judge.take());
        // After a failure the saved state is loaded again, so that no minute is lost or judged twice.
        let round = compute(async move {
            let mut judge = match known {
                Some(judge) => judge,
                None => Judge::load(parts).await?,
            };
            let more = judge.round().await?;
            Ok((judge, more))
        });
        let mut pause = ROUND_PAUSE;
        match round.await {
            Ok((next, more)) => {
                judge = Some(next);
                last_error.clear();
                if more {
                    pause = Duration::ZERO;
                }
            }
            Err(error) if error.to_string() == last_error => {}
            Err(error) => {
                last_error = error.to_string();
                tracing::error!(error = last_error, "cannot judge alerts");
            }
        }
        if stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
            return;
        }
    }
}

/// The saved rules or, if they are unreadable, new ones that go on from the same minute.
async fn load_rules(store: &Storage) -> Result<Rules> {
    if let Ok(rules) = store.control.alert_state().await?.transpose() {
        return Ok(rules.unwrap_or_default());
    }
    let judged_until = store.control.alerts_judged_until().await?;
    tracing::error!("the saved state of the alert rules is unreadable, so they learn afresh");
    let last_id = store.control.alerts(&AlertFilter::default(), 1).await?.first().map_or(0, |alert| alert.id);
    let mut firing = store.control.firing_alerts().await?;
    for alert in &mut firing {
        alert.status = Status::Resolved;
        alert.resolved_at = Some(time::date_time(time::now()).max(alert.fired_at));
        alert.resolution = Some(Resolution::NoData);
    }
    let rules = Rules::after(last_id, judged_until);
    store.control.save_judgement(judged_until, &rules, &firing).await?;
    Ok(rules)
}

impl Judge {
    async fn load(parts: AlertParts) -> Result<Self> {
        let rules = load_rules(&parts.store).await?;
        let mark =
            parts.store.traffic.mark_before(rules.judged_until().map(|until| until - MINUTE_S)).await?;
        Ok(Self { parts, rules, arrivals: Arrivals::default(), mark, cleaned_at: 0 })
    }

    /// Tells whether more minutes are ready.
    async fn round(&mut self) -> Result<bool> {
        let parts = self.parts.clone();
        let (store, metrics) = (&parts.store, &parts.alerts.metrics);
        let (settings, schedule) = (super::settings(store).await?, store.control.schedule().await?);
        // The status is read before the parts, so it never promises a window that they lack.
        let links =
            Links { locations: self.locations(schedule.running).await?, outbox: outbox(store).await? };
        self.note_arrivals().await?;

        let (began, judged_before) = (Instant::now(), self.rules.judged_until());
        let patience_s = PATIENCE_S + i64::from(schedule.frequency_s);
        let mut changed = Vec::new();
        while began.elapsed() < LONGEST_ROUND
            && let Some(start) = store.traffic.first_minute_from(self.rules.judged_until()).await?
            && self.arrivals.release(start, &links.locations, patience_s, time::now())
        {
            changed.extend(self.judge_minute(start, &settings).await?);
        }
        let more = began.elapsed() >= LONGEST_ROUND;

        let now = time::now();
        changed.extend(self.rules.judge_links(now, &links, &settings));
        let judged_until = self.rules.judged_until();
        if !changed.is_empty() || judged_until != judged_before {
            name_networks(store, &mut changed).await?;
            store.control.save_judgement(judged_until, &self.rules, &changed).await?;
        }
        if announce::due(store, judged_until, now).await? {
            parts.alerts.queued.notify_one();
        }
        metrics.refresh(store, judged_until, now).await?;
        if now.abs_diff(self.cleaned_at) >= HOUR_S as u64 {
            let kept_s = i64::from(parts.kept_days) * DAY_S;
            store.control.delete_old_alerts(now - kept_s).await?;
            self.cleaned_at = now;
        }
        Ok(more)
    }

    async fn locations(&self, pulling: bool) -> Result<Vec<LocationStatus>> {
        let mut known = if pulling { self.parts.puller.status() } else { Vec::new() };
        let names = self.parts.store.control.active_location_names().await?;
        let status = |name: String| match known.iter().position(|status| status.name == name) {
            Some(position) => known.swap_remove(position),
            None => LocationStatus { name, ..LocationStatus::default() },
        };
        Ok(names.into_iter().map(status).collect())
    }

    async fn note_arrivals(&mut self) -> Result<()> {
        let Self { parts, rules, arrivals, mark, .. } = self;
        let note = |Summary { location, server, start, interval_s, .. }| {
            arrivals.note(
                &location,
                &server,
                start + i64::from(interval_s),
                rules.judged_until(),
                time::now(),
            );
        };
        parts.store.traffic.read_arrivals(mark, note).await
    }

    async fn judge_minute(&mut self, start: i64, settings: &AlertSettings) -> Result<Vec<Alert>> {
        let began = Instant::now();
        let mut minute = Minute { start, ..Minute::default() };
        self.parts.store.traffic.read_minute(start, |part| minute.add_part(part)).await?;
        let changed = self.rules.judge_minute(&minute, settings);
        self.parts.alerts.metrics.judged_minute(began.elapsed());
        Ok(changed)
    }
}

async fn outbox(store: &Storage) -> Result<Outbox> {
    let status = export::status(store).await?;
    Ok(Outbox {
        parts: status.backlog.parts,
        waiting_since: status.backlog.since.filter(|_| status.is_on()).map(|since| since.timestamp()),
        problem: status.problem.map(|problem| problem.message),
    })
}

async fn name_networks(store: &Storage, alerts: &mut [Alert]) -> Result<()> {
    for finding in alerts.iter_mut().flat_map(|alert| &mut alert.findings) {
        let names = store
            .traffic
            .as_names(&Vec::from_iter(finding.networks.iter().map(|network| network.asn)))
            .await?;
        finding.networks.iter_mut().for_each(|network| network.as_name = names.get(&network.asn).cloned());
    }
    Ok(())
}
