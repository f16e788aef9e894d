//! When to pull: the settings that an operator changes while the collector runs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Control;
use super::changes::Subject;
use crate::{Error, Result};

const SETTING: &str = "schedule";
const MAX_BACKOFF: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Schedule {
    /// Whether locations are pulled at all.
    pub running: bool,
    /// Seconds between pulls of a location, 1 to 1800.
    pub frequency_s: u32,
    /// The longest silence from a location, 1 to 300 seconds.
    pub timeout_s: u32,
    /// Further attempts, 0 to 10, before a pull counts as failed.
    pub retries: u32,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { running: true, frequency_s: 2, timeout_s: 10, retries: 2 }
    }
}

impl Schedule {
    pub fn validate(&self) -> Result<()> {
        // The longest pause is half of what a probe's ring holds by default.
        let limits = [
            ("frequency_s", self.frequency_s, 1..=1800),
            ("timeout_s", self.timeout_s, 1..=300),
            ("retries", self.retries, 0..=10),
        ];
        match limits.into_iter().find(|(_, value, range)| !range.contains(value)) {
            Some((field, _, range)) => {
                Err(Error::invalid(field, format!("must be from {} to {}", range.start(), range.end())))
            }
            None => Ok(()),
        }
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_s.into())
    }

    /// The time from the start of one pull to the next. It doubles with each failure in a row.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        let usual = Duration::from_secs(self.frequency_s.into());
        (usual * (1 << failures.saturating_sub(1).min(5))).min(MAX_BACKOFF.max(usual))
    }
}

impl Control {
    pub async fn schedule(&self) -> Result<Schedule> {
        Ok(self.setting(SETTING).await?.unwrap_or_default())
    }

    pub async fn save_schedule(&self, schedule: &Schedule) -> Result<()> {
        self.change_schedule(|_| *schedule).await.map(drop)
    }

    pub async fn change_schedule(&self, edit: impl FnOnce(Schedule) -> Schedule) -> Result<Schedule> {
        let edit = |stored: &mut Schedule| {
            let (old, new) = (*stored, edit(*stored));
            new.validate()?;
            *stored = new;
            let action = match (old.running, new.running) {
                (false, true) => "collection_started",
                (true, false) => "collection_stopped",
                _ => "schedule_changed",
            };
            let Schedule { frequency_s, timeout_s, retries, .. } = new;
            let detail = format!("every {frequency_s} s, timeout {timeout_s} s, retries {retries}");
            Ok((action, (new != old).then_some(detail)))
        };
        self.change_setting(Subject::Schedule, SETTING, edit).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_up_to_a_limit_that_is_never_below_the_frequency() {
        let pauses = |frequency_s| {
            [0, 1, 2, 3, 50]
                .map(|failures| Schedule { frequency_s, ..Schedule::default() }.pause(failures).as_secs())
        };
        assert_eq!(pauses(2), [2, 2, 4, 8, 30]);
        assert_eq!(pauses(60), [60; 5]);
    }
}
