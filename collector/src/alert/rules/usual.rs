//! What a figure usually is: lately, and at each time of day.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::time::{DAY_S, MINUTE_S};

/// About how many minutes a running mean remembers. Noise is learned more slowly than the level.
const MEAN_MINUTES: u16 = 15;
const NOISE_MINUTES: u16 = 60;
const SLOT_S: i64 = 15 * MINUTE_S;
const DAYS_KEPT: usize = 5;
/// With this many days, the median of a slot is proof against one incident.
const DAYS_TRUSTED: usize = 3;

/// A running mean, with the mean distance from it. The first minutes count equally.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Usual(f32, f32, u16);

impl Usual {
    /// A figure that has been `value` for some minutes.
    pub fn steady(value: f64, minutes: u32) -> Self {
        Self(value as f32, 0.0, minutes.min(NOISE_MINUTES.into()) as u16)
    }

    pub fn mean(self) -> f64 {
        self.0.into()
    }

    pub fn noise(self) -> f64 {
        self.1.into()
    }

    /// How many minutes it has learned from, up to an hour.
    pub fn minutes(self) -> u32 {
        self.2.into()
    }

    pub fn learn(&mut self, value: f64) {
        let Self(mean, noise, minutes) = self;
        let distance = value as f32 - *mean;
        if *minutes > 0 {
            *noise += (distance.abs() - *noise) / f32::from(*minutes);
        }
        *minutes = (*minutes + 1).min(NOISE_MINUTES);
        *mean += distance / f32::from((*minutes).min(MEAN_MINUTES));
    }
}

/// A count with a daily cycle.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Level {
    pub recent: Usual,
    /// For each quarter of an hour of the day, its mean on the last few days.
    slots: BTreeMap<i64, Vec<f32>>,
    /// The quarter of an hour under way, counted from 1970, and its mean so far.
    open_slot: (i64, Usual),
    /// After a lasting change the slots are out of date until this time.
    slots_doubted_until: i64,
}

fn slot_of_day(slot: i64) -> i64 {
    slot.rem_euclid(DAY_S / SLOT_S)
}

impl Level {
    /// Slots learn from incidents too: what happens every day at one time is usual for that time.
    pub fn learn_time_of_day(&mut self, at: i64, value: f64) {
        let slot = at.div_euclid(SLOT_S);
        if slot != self.open_slot.0 {
            let (ended, usual) = std::mem::replace(&mut self.open_slot, (slot, Usual::default()));
            if usual.minutes() > 0 {
                let days = self.slots.entry(slot_of_day(ended)).or_default();
                days.push(usual.mean() as f32);
                days.drain(..days.len().saturating_sub(DAYS_KEPT));
            }
        }
        self.open_slot.1.learn(value);
    }

    pub fn start_afresh(&mut self, at: i64) {
        self.recent = Usual::default();
        self.slots_doubted_until = at + DAYS_TRUSTED as i64 * DAY_S;
    }

    pub fn return_to(&mut self, at: i64) {
        self.slots_doubted_until = self.slots_doubted_until.min(at + DAYS_TRUSTED as i64 * DAY_S);
    }

    /// The lowest and the highest value that would be usual at this time. Slots on both sides count, as a
    /// daily step is never punctual.
    pub fn range(&self, at: i64) -> (f64, f64) {
        let slot = at.div_euclid(SLOT_S);
        let mut trusted = at >= self.slots_doubted_until;
        let mut usual = Vec::new();
        for near in slot - 1..=slot + 1 {
            let mut days = self.slots.get(&slot_of_day(near)).cloned().unwrap_or_default();
            if days.len() < DAYS_TRUSTED {
                trusted = false;
                // The slot before may hold today alone, and with it the very incident being judged.
                usual.extend(days.into_iter().filter(|_| near >= slot));
            } else {
                days.sort_by(f32::total_cmp);
                usual.push(days[days.len() / 2]);
            }
        }
        let usual = usual.into_iter().map(f64::from).chain((!trusted).then_some(self.recent.mean()));
        usual.fold((f64::MAX, 0.0), |(low, high), value| (low.min(value), high.max(value)))
    }
}
