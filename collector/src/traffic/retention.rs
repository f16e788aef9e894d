//! Deleting detail by age, and to stay under the disk cap. Totals go last.

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::Traffic;
use super::cube::{Cube, DAY_LEVEL, HOUR_LEVEL, TALLIES};
use super::span::Day;
use crate::control::events::{self, NewEvent};
use crate::database::Query;
use crate::time::{DAY_S, HOUR_S, ceil, date_time, floor};
use crate::{Error, Result};

/// The `[retention]` settings. A UTC day's age counts from its end or from the last time that one of
/// its windows was stored, whichever is later, so an old capture that was just replayed is young.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// Windows as they arrived, which exporting again needs, and clients by the minute.
    pub window_days: u16,
    /// Clients by the hour.
    pub client_days: u16,
    pub minute_days: u16,
    pub hour_days: u16,
    pub day_days: u16,
    pub event_days: u16,
    pub max_disk: ByteSize,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            window_days: 1,
            client_days: 7,
            minute_days: 7,
            hour_days: 92,
            day_days: 1_830,
            event_days: 92,
            max_disk: ByteSize::gib(50),
        }
    }
}

impl Retention {
    pub fn validate(&self) -> Result<()> {
        let ordered = [
            ("window_days", self.window_days, "client_days", self.client_days),
            ("client_days", self.client_days, "day_days", self.day_days),
            ("minute_days", self.minute_days, "hour_days", self.hour_days),
            ("hour_days", self.hour_days, "day_days", self.day_days),
        ];
        for (finer, days, coarser, limit) in ordered {
            if days > limit {
                let message =
                    format!("{days} is more than {coarser} ({limit}); lower the one or raise the other");
                return Err(Error::invalid(format!("retention.{finer}"), message));
            }
        }
        if self.max_disk < ByteSize::mib(1) {
            return Err(Error::invalid(
                "retention.max_disk",
                "must be at least 1 MiB; write it like \"50GiB\"",
            ));
        }
        Ok(())
    }
}

/// What a day can lose, in the order in which it is given up for room.
#[derive(Debug, Clone, Copy)]
enum Detail {
    Windows,
    ClientMinutes,
    Clients,
    Minutes,
    Hours,
    Days,
}

impl Detail {
    const ALL: [Self; 6] =
        [Self::Windows, Self::ClientMinutes, Self::Clients, Self::Minutes, Self::Hours, Self::Days];

    fn days(self, retention: &Retention) -> u16 {
        match self {
            Self::Windows | Self::ClientMinutes => retention.window_days,
            Self::Clients => retention.client_days,
            Self::Minutes => retention.minute_days,
            Self::Hours => retention.hour_days,
            Self::Days => retention.day_days,
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Windows => "the windows",
            Self::ClientMinutes => "the clients by minute",
            Self::Clients => "the clients",
            Self::Minutes => "the minutes",
            Self::Hours => "the hours",
            Self::Days => "the totals",
        }
    }
}

impl Traffic {
    /// Deletes what is too old.
    pub async fn delete_aged(&self, retention: &Retention, now: i64) -> Result<()> {
        let _alone = self.upkeep.lock().await;
        for detail in Detail::ALL {
            let days = self.days().await?;
            let before = now - i64::from(detail.days(retention)) * DAY_S;
            for day in days.iter().filter(|day| day.stored_at.max(day.start + DAY_S) < before) {
                self.drop_detail(day, detail).await?;
            }
        }
        let sql = "DELETE FROM rtt_samples WHERE stored_at < ?";
        sqlx::query(sql).bind(now - DAY_S - 2 * HOUR_S).execute(&self.database.writer).await?;
        let before = now - i64::from(retention.event_days) * DAY_S;
        sqlx::query("DELETE FROM events WHERE at < ?").bind(before).execute(&self.database.writer).await?;
        Ok(())
    }

    /// Deletes the finest and oldest detail until the database fits, and gives free pages back.
    pub async fn enforce_cap(&self, cap: ByteSize, now: i64) -> Result<()> {
        let _alone = self.upkeep.lock().await;
        self.make_room(cap, now).await?;
        sqlx::query("PRAGMA incremental_vacuum(32768)").fetch_all(&self.database.writer).await?;
        Ok(())
    }

    async fn make_room(&self, cap: ByteSize, now: i64) -> Result<()> {
        for detail in Detail::ALL {
            if matches!(detail, Detail::Minutes) {
                self.trim_logs(cap).await?;
            }
            let mut days = self.days().await?;
            if matches!(detail, Detail::Days) {
                // The newest totals stay however small the cap, and a clock that is ahead cannot displace them.
                days.retain(|day| day.start <= now);
                days.pop();
            }
            for day in &days {
                if self.database.used_bytes().await? <= cap.as_u64() {
                    return Ok(());
                }
                if self.drop_detail(day, detail).await? {
                    let (what, date) = (detail.describe(), date_time(day.start).date_naive());
                    let message =
                        format!("Deleted {what} of {date} to stay under retention.max_disk ({cap})");
                    let event = NewEvent { kind: "disk_cap", location: None, server: None, message };
                    events::insert(&mut *self.database.writer.acquire().await?, &event, now).await?;
                }
            }
        }
        Ok(())
    }

    /// Deletes one kind of detail of a day, and tells whether there was any.
    async fn drop_detail(&self, day: &Day, detail: Detail) -> Result<bool> {
        let (client_level, level) = match detail {
            Detail::Windows => {
                let sql = "DELETE FROM parts WHERE id IN
                           (SELECT id FROM parts WHERE start >= ? AND start < ? AND pending = 0 LIMIT 500)";
                return self
                    .delete_in_steps(|| sqlx::query(sql).bind(day.start).bind(day.start + DAY_S))
                    .await;
            }
            Detail::ClientMinutes => (HOUR_LEVEL, 0),
            Detail::Clients => (HOUR_LEVEL + 1, 0),
            Detail::Minutes => (0, HOUR_LEVEL),
            Detail::Hours => (0, DAY_LEVEL),
            Detail::Days => (HOUR_LEVEL + 1, DAY_LEVEL + 1),
        };
        self.mark_aged(day, client_level, level).await?;
        let cubes =
            Cube::ALL.map(|cube| (cube as u8, if cube.fields().client { client_level } else { level }));
        let mut deleted = false;
        for (rollup, finest) in cubes.into_iter().chain([(TALLIES, level)]).filter(|&(_, finest)| finest > 0)
        {
            let sql = "DELETE FROM segments WHERE id IN (SELECT id FROM segments
                       WHERE rollup = ?1 AND level IN (0, 1, 2, 3) AND level < ?2 AND start >= ?3 AND start < ?4
                       AND pending = 0 LIMIT 500)";
            let delete =
                || sqlx::query(sql).bind(rollup).bind(finest).bind(day.start).bind(day.start + DAY_S);
            deleted |= self.delete_in_steps(delete).await?;
        }
        if level > DAY_LEVEL {
            sqlx::query("DELETE FROM client_sketches WHERE day = ?")
                .bind(day.start)
                .execute(&self.database.writer)
                .await?;
            sqlx::query("DELETE FROM days WHERE start = ?")
                .bind(day.start)
                .execute(&self.database.writer)
                .await?;
        }
        Ok(deleted)
    }

    /// Readers learn that a level is gone before it starts to go.
    async fn mark_aged(&self, day: &Day, client_level: u8, level: u8) -> Result<()> {
        let mut aged = Day {
            finest_level: day.finest_level.max(level),
            finest_client_level: day.finest_client_level.max(client_level.min(HOUR_LEVEL)),
            ..*day
        };
        if client_level > HOUR_LEVEL {
            (aged.clientless_from, aged.clientless_to) =
                (floor(day.first_start, HOUR_S), ceil(day.last_end, HOUR_S));
        }
        if aged != *day {
            let sql = "UPDATE days SET finest_level = ?, finest_client_level = ?, clientless_from = ?,
                       clientless_to = ? WHERE start = ?";
            let query = sqlx::query(sql).bind(aged.finest_level).bind(aged.finest_client_level);
            query
                .bind(aged.clientless_from)
                .bind(aged.clientless_to)
                .bind(day.start)
                .execute(&self.database.writer)
                .await?;
        }
        Ok(())
    }

    /// Halves the RTT samples and the events, oldest first, for as long as that is needed and helps.
    async fn trim_logs(&self, cap: ByteSize) -> Result<()> {
        let samples = "DELETE FROM rtt_samples WHERE id <= (SELECT (min(id) + max(id)) / 2 FROM rtt_samples)";
        let events =
            "DELETE FROM events WHERE id < (SELECT min((min(id) + max(id)) / 2, max(id) - 1000) FROM events)";
        for sql in [samples, events] {
            while self.database.used_bytes().await? > cap.as_u64()
                && sqlx::query(sql).execute(&self.database.writer).await?.rows_affected() > 0
            {}
        }
        Ok(())
    }

    /// Short transactions let pulls commit in between.
    async fn delete_in_steps<'a>(&self, delete: impl Fn() -> Query<'a>) -> Result<bool> {
        let mut deleted = false;
        while delete().execute(&self.database.writer).await?.rows_affected() > 0 {
            deleted = true;
        }
        Ok(deleted)
    }
}
