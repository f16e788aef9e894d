//! Deciding which alerts the receivers are told of.

use super::{Alert, Resolution, Status, silence};
use crate::Result;
use crate::control::alerts::Told;
use crate::storage::Storage;
use crate::time::HOUR_S;

/// Nobody is woken for minutes older than this, such as those of a replayed capture.
const NEWS_S: i64 = HOUR_S;

/// Whether a firing alert is about the present. One that began long ago is, if it still holds.
pub(super) fn is_current(alert: &Alert, judged_until: Option<i64>, now: i64) -> bool {
    alert.kind.follows_clock() || judged_until.is_some_and(|until| now - until <= NEWS_S)
}

/// Queues what has not been told, and returns whether there was any. An alert that outlasts its silence is
/// told then, and whoever heard that an alert fired hears that it resolved.
pub(super) async fn due(store: &Storage, judged_until: Option<i64>, now: i64) -> Result<bool> {
    let untold = store.control.untold_alerts().await?;
    if untold.is_empty() {
        return Ok(false);
    }
    let silences = store.control.silences(now).await?;
    let mut queued = false;
    for (alert, told) in untold {
        let silenced = silence::cover(&silences, &alert);
        // The clock, and not the traffic, dates the end of one that was removed or turned off.
        let is_ended_by_clock = !alert.kind.follows_clock()
            && matches!(alert.resolution, Some(Resolution::NoData | Resolution::Disabled));
        let last_held = if is_ended_by_clock { Some(alert.fired_at) } else { alert.resolved_at };
        let recent = last_held.is_some_and(|at| now - at.timestamp() <= NEWS_S);
        let (messages, told) = match (alert.status, told) {
            (Status::Firing, _) if silenced || !is_current(&alert, judged_until, now) => continue,
            (Status::Firing, _) => (vec![alert.clone()], Told::Firing),
            (Status::Resolved, Told::Nothing) if silenced || !recent => (Vec::new(), Told::All),
            (Status::Resolved, Told::Nothing) => (vec![alert.as_fired(), alert.clone()], Told::All),
            (Status::Resolved, _) => (vec![alert.clone()], Told::All),
        };
        queued |= !messages.is_empty();
        store.control.tell(alert.id, told, &messages, now).await?;
    }
    Ok(queued)
}
