//! Whether the collector's clock can be trusted to say what is old. Nothing is deleted by age unless it can.

use serde::{Deserialize, Serialize};

use super::Control;
use super::events::NewEvent;
use crate::Result;
use crate::time::{DAY_S, HOUR_S, MINUTE_S, floor, rfc3339};

const SETTING: &str = "clock";
/// A probe disagrees if its clock is further than this from the collector's.
const MAX_SKEW_S: i64 = HOUR_S;
/// A longer step forward is a leap. It may as well be an outage: the two look the same from here.
const MAX_STEP_S: i64 = 6 * HOUR_S;
/// After a leap the new time must last as long as the leap was, or this long, to be believed.
const MAX_TRIAL_S: i64 = 7 * DAY_S;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Clock {
    /// The last time that was believed.
    trusted_at: i64,
    leap: Option<Leap>,
    /// Why the present time is not believed.
    doubt: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Leap {
    landed_at: i64,
    seen_at: i64,
}

impl Clock {
    /// `skews_s` say how far each probe that answers is ahead.
    fn after(&self, now: i64, skews_s: &[i64]) -> Self {
        // Whole minutes keep it from being stored with every round.
        let minute = floor(now, MINUTE_S);
        let leap = (minute - self.trusted_at > MAX_STEP_S).then(|| {
            let same = self.leap.filter(|leap| (minute - leap.seen_at).abs() <= MAX_STEP_S);
            Leap { landed_at: same.map_or(minute, |leap| leap.landed_at), seen_at: minute }
        });
        let disagreeing = skews_s.iter().filter(|skew_s| skew_s.abs() > MAX_SKEW_S).count();
        let trial_end = leap.map(|leap| leap.landed_at + (leap.landed_at - self.trusted_at).min(MAX_TRIAL_S));
        let doubt = if disagreeing * 2 > skews_s.len() {
            "The collector's clock is more than an hour from those of most probes.".into()
        } else if let Some((leap, end)) = leap.zip(trial_end).filter(|&(_, end)| minute < end) {
            let [from, to, end] = [self.trusted_at, leap.landed_at, end].map(rfc3339);
            format!(
                "The collector's clock went from {from} to {to} at once. If that is right, ageing goes on at {end}."
            )
        } else {
            // A clock that fell behind must not make its correction look like a leap.
            let trusted_at = if skews_s.is_empty() { minute.max(self.trusted_at) } else { minute };
            return Self { trusted_at, leap: None, doubt: None };
        };
        Self { trusted_at: self.trusted_at, leap, doubt: Some(doubt) }
    }
}

impl Control {
    /// Takes note of the time, and tells whether it is believed. A change of that is an event.
    pub async fn watch_clock(&self, now: i64, skews_s: &[i64]) -> Result<bool> {
        let known: Option<Clock> = self.setting(SETTING).await?;
        let before = known.clone().unwrap_or(Clock { trusted_at: now, ..Clock::default() });
        let clock = before.after(now, skews_s);
        if known.as_ref() != Some(&clock) {
            self.save_setting(SETTING, &clock).await?;
        }
        if clock.doubt != before.doubt {
            let (kind, message) = match &clock.doubt {
                Some(doubt) => ("ageing_paused", format!("Nothing is deleted by age for now. {doubt}")),
                None => (
                    "ageing_resumed",
                    "The collector's clock is believed again, so old data ages out.".into(),
                ),
            };
            tracing::warn!("{message}");
            self.record_event(&NewEvent { kind, location: None, server: None, message }, now).await?;
        }
        Ok(clock.doubt.is_none())
    }

    /// Whether to delete anything because it is old as of `now`.
    pub async fn may_age(&self, now: i64) -> Result<bool> {
        let clock: Option<Clock> = self.setting(SETTING).await?;
        Ok(clock.is_none_or(|clock| clock.doubt.is_none() && now - clock.trusted_at <= MAX_STEP_S))
    }

    /// Why the clock is not believed, if it is not.
    pub async fn clock_doubt(&self) -> Result<Option<String>> {
        Ok(self.setting::<Clock>(SETTING).await?.and_then(|clock| clock.doubt))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: i64 = 1_767_225_600;

    /// Runs the clock for some hours from `from`, and gives the first at which it is believed.
    fn believed_after(clock: &mut Clock, from: i64, hours: i64, skews_s: &[i64]) -> Option<i64> {
        (0..=hours).find(|hour| {
            *clock = clock.after(from + hour * HOUR_S, skews_s);
            clock.doubt.is_none()
        })
    }

    #[test]
    fn a_leap_is_believed_once_it_has_lasted_even_if_the_probes_leapt_too() {
        let trials = [5 * HOUR_S, 30 * HOUR_S, 3_650 * DAY_S].map(|leap_s| {
            believed_after(&mut Clock { trusted_at: START, ..Clock::default() }, START + leap_s, 500, &[0])
        });
        assert_eq!(trials, [Some(0), Some(30), Some(7 * 24)]);
    }

    #[test]
    fn a_clock_is_not_believed_against_most_probes_and_at_once_when_it_is_corrected() {
        for wrong_s in [2 * HOUR_S, 3_650 * DAY_S, -2 * DAY_S] {
            let mut clock = Clock { trusted_at: START, ..Clock::default() };
            assert_eq!(believed_after(&mut clock, START + wrong_s, 500, &[-wrong_s, -wrong_s, 0]), None);
            assert_eq!(believed_after(&mut clock, START + HOUR_S, 0, &[0, 0, DAY_S]), Some(0));
        }
    }

    #[test]
    fn two_brief_starts_in_the_future_do_not_add_up_to_a_trial() {
        let mut clock = Clock { trusted_at: START, ..Clock::default() };
        assert_eq!(believed_after(&mut clock, START + 3_650 * DAY_S, 1, &[]), None);
        assert_eq!(believed_after(&mut clock, START + 3_660 * DAY_S, 1, &[]), None);
    }
}
