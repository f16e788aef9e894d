//! What the rules read from storage: their saved state, and minutes.

use std::collections::{BTreeMap, HashMap};

use super::rules::{Minute, Rules};
use crate::Result;
use crate::control::events::NewEvent;
use crate::model::{Part, Summary};
use crate::storage::Storage;
use crate::time::{self, HOUR_S, MINUTE_S};
use crate::traffic::Traffic;

/// Rules that lost their state learn from this much traffic before the oldest alert that is firing.
const LEAD_IN_S: i64 = 30 * MINUTE_S;
const LONGEST_RELEARNING_S: i64 = 4 * HOUR_S;
/// A minute, and what rounding may add to its parts.
const MAX_OBSERVED_MS: u32 = 61_000;

/// The saved rules or, if they are unreadable, new ones that go on with the same minute and alerts.
pub(super) async fn rules(store: &Storage) -> Result<Rules> {
    if let Ok(rules) = store.control.alert_state().await?.transpose() {
        return Ok(rules.unwrap_or_default());
    }
    let Storage { control, traffic, .. } = store;
    let (judged_until, firing) = (control.alerts_judged_until().await?, control.firing_alerts().await?);
    let (settings, names) = (super::settings(store).await?, control.judged_locations().await?);
    let mut rules = Rules::default();
    rules.follow_names(&names);
    if let Some(until) = judged_until {
        let of_traffic = firing.iter().filter(|alert| alert.kind.has_baseline());
        let oldest = of_traffic.map(|alert| alert.started_at.timestamp()).fold(until, i64::min);
        let mut from = (oldest - LEAD_IN_S).max(until - LONGEST_RELEARNING_S);
        while let Some(start) = traffic.first_minute_from(Some(from)).await?.filter(|&start| start < until) {
            rules.judge_minute(&minute(traffic, start, &names, |_| true).await?, &settings);
            from = start + MINUTE_S;
        }
    }
    let ended = rules.inherit(firing, control.last_alert_id().await?, judged_until, time::now());
    control.save_judgement(judged_until, &rules, &ended).await?;

    let message = "The saved state of the alert rules was damaged. They have learned again from the last \
                   stored minutes, and have lost what is usual for each time of day.";
    tracing::error!("{message}");
    let event = NewEvent { kind: "rules_relearned", location: None, server: None, message: message.into() };
    control.record_event(&event, time::now()).await?;
    Ok(rules)
}

/// The parts of one minute for which `counts` holds, under the present names of their locations.
pub(super) async fn minute(
    traffic: &Traffic,
    start: i64,
    names: &BTreeMap<u16, String>,
    counts: impl Fn(&Summary) -> bool,
) -> Result<Minute> {
    let mut minute = Minute { start, ..Minute::default() };
    let mut observed_ms = HashMap::<u16, u32>::new();
    let add = |mut part: Part| {
        // A clock that was ahead has given this minute before. The newest parts come first, and are true.
        let observed_ms = observed_ms.entry(part.summary.server_id).or_default();
        *observed_ms = observed_ms.saturating_add(part.summary.observed_ms);
        if *observed_ms <= MAX_OBSERVED_MS
            && counts(&part.summary)
            && let Some(name) = names.get(&part.summary.location_id)
        {
            part.summary.location.clone_from(name);
            minute.add_part(part);
        }
    };
    traffic.read_minute(start, add).await?;
    Ok(minute)
}
