//! Feeding the rules with stored minutes and the state of the links, and saving what they find.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::rules::{Links, Minute, Outbox, Rules};
use super::{Alert, AlertSettings, Resolution, Status, announce};
use crate::pull::LocationStatus;
use crate::store::alerts::AlertFilter;
use crate::store::block::{decode_json, encode_json};
use crate::store::part::Summary;
use crate::store::{Store, compute};
use crate::time::{self, DAY_S, HOUR_S, MINUTE_S};
use crate::{Collector, Result, export};

const ROUND_PAUSE: Duration = Duration::from_secs(1);
/// A backlog is saved, and the links are looked at, at least this often.
const LONGEST_ROUND: Duration = Duration::from_secs(2);
/// How long, beyond the time between pulls, a minute waits for a server that may still deliver.
const PATIENCE_S: i64 = 25;
const SUMMARIES_AT_ONCE: u32 = 500;

struct Judge {
    collector: Arc<Collector>,
    rules: Rules,
    arrivals: Arrivals,
    /// The last part that `arrivals` knows of.
    last_part: i64,
    cleaned_at: i64,
}

pub(super) async fn run(collector: Arc<Collector>, stop: CancellationToken) {
    let (mut judge, mut last_error) = (None, String::new());
    loop {
        let (collector, known) = (collector.clone(), judge.take());
        // After a failure the saved state is loaded again, so that no minute is lost or judged twice.
        let round = compute(async move {
            let mut judge = match known {
                Some(judge) => judge,
                None => Judge::load(collector).await?,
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
async fn load_rules(store: &Store) -> Result<Rules> {
    let Some((judged_until, state)) = store.alert_state().await? else { return Ok(Rules::default()) };
    if let Ok(rules) = decode_json(&state) {
        return Ok(rules);
    }
    tracing::error!("the saved state of the alert rules is unreadable, so they learn afresh");
    let last_id = store.alerts(&AlertFilter::default(), 1).await?.first().map_or(0, |alert| alert.id);
    let mut firing = store.firing_alerts().await?;
    for alert in &mut firing {
        alert.status = Status::Resolved;
        alert.resolved_at = Some(time::date_time(time::now()).max(alert.fired_at));
        alert.resolution = Some(Resolution::NoData);
    }
    let rules = Rules::after(last_id, judged_until);
    store.save_judgement(judged_until, &encode_json(&rules), &firing).await?;
    Ok(rules)
}

impl Judge {
    async fn load(collector: Arc<Collector>) -> Result<Self> {
        let rules = load_rules(&collector.store).await?;
        let last_part =
            collector.store.last_part_before(rules.judged_until().map(|until| until - MINUTE_S)).await?;
        Ok(Self { collector, rules, arrivals: Arrivals::default(), last_part, cleaned_at: 0 })
    }

    /// Tells whether more minutes are ready.
    async fn round(&mut self) -> Result<bool> {
        let collector = self.collector.clone();
        let (store, metrics) = (&collector.store, &collector.alerts.metrics);
        let (settings, schedule) = (super::settings(store).await?, store.schedule().await?);
        // The status is read before the parts, so it never promises a window that they lack.
        let links =
            Links { locations: self.locations(schedule.running).await?, outbox: outbox(store).await? };
        self.note_arrivals().await?;

        let (began, judged_before) = (Instant::now(), self.rules.judged_until());
        let patience_s = PATIENCE_S + i64::from(schedule.frequency_s);
        let mut changed = Vec::new();
        while began.elapsed() < LONGEST_ROUND
            && let Some(start) = store.first_part_from(self.rules.judged_until()).await?
            && let start = time::floor(start, MINUTE_S)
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
            store.save_judgement(judged_until, &encode_json(&self.rules), &changed).await?;
        }
        if announce::due(store, judged_until, now).await? {
            collector.alerts.queued.notify_one();
        }
        metrics.refresh(store, judged_until, now).await?;
        if now.abs_diff(self.cleaned_at) >= HOUR_S as u64 {
            let kept_s = i64::from(collector.settings.retention.event_days) * DAY_S;
            store.delete_old_alerts(now - kept_s).await?;
            self.cleaned_at = now;
        }
        Ok(more)
    }

    async fn locations(&self, pulling: bool) -> Result<Vec<LocationStatus>> {
        let mut known = if pulling { self.collector.puller.status() } else { Vec::new() };
        let names = self.collector.store.active_location_names().await?;
        let status = |name: String| match known.iter().position(|status| status.name == name) {
            Some(position) => known.swap_remove(position),
            None => LocationStatus { name, ..LocationStatus::default() },
        };
        Ok(names.into_iter().map(status).collect())
    }

    async fn note_arrivals(&mut self) -> Result<()> {
        loop {
            let summaries = self.collector.store.summaries_after(self.last_part, SUMMARIES_AT_ONCE).await?;
            for (id, block) in &summaries {
                self.last_part = *id;
                if let Ok(Summary { location, server, start, interval_s, .. }) = decode_json(block) {
                    let end = start + i64::from(interval_s);
                    self.arrivals.note(&location, &server, end, self.rules.judged_until(), time::now());
                }
            }
            if summaries.len() < SUMMARIES_AT_ONCE as usize {
                return Ok(());
            }
        }
    }

    async fn judge_minute(&mut self, start: i64, settings: &AlertSettings) -> Result<Vec<Alert>> {
        let began = Instant::now();
        let mut minute = Minute { start, ..Minute::default() };
        let add = |part| {
            if let Err(error) = minute.add(&part) {
                tracing::error!(%error, start, "a stored window is left out of the alerts");
            }
        };
        self.collector.store.scan_parts(start, start + MINUTE_S, add).await?;
        let changed = self.rules.judge_minute(&minute, settings);
        self.collector.alerts.metrics.judged_minute(began.elapsed());
        Ok(changed)
    }
}

async fn outbox(store: &Store) -> Result<Outbox> {
    let status = export::status(store).await?;
    Ok(Outbox {
        parts: status.backlog.parts,
        waiting_since: status.backlog.since.filter(|_| status.is_on()).map(|since| since.timestamp()),
        problem: status.problem.map(|problem| problem.message),
    })
}

async fn name_networks(store: &Store, alerts: &mut [Alert]) -> Result<()> {
    for finding in alerts.iter_mut().flat_map(|alert| &mut alert.findings) {
        let names =
            store.as_names(&Vec::from_iter(finding.networks.iter().map(|network| network.asn))).await?;
        finding.networks.iter_mut().for_each(|network| network.as_name = names.get(&network.asn).cloned());
    }
    Ok(())
}
