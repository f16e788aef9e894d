//! The outbox: parts on their way to the cluster. It is written in the transaction that stores them,
//! and a part leaves only when each of its documents is accounted for, or at the cap.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::SqliteConnection;

use super::commit::NewPart;
use super::lodging::Lodgers;
use super::{EncodedAnswers, EncodedPart, Traffic};
use crate::Result;
use crate::control::events::{self, NewEvent};
use crate::control::export::{self, ExportCounts};
use crate::database::envelope::BlockKind;
use crate::database::id_list;
use crate::model::Summary;
use crate::time::{DAY_S, date_time, rfc3339};

/// The most parts taken at once, however small they are.
const MAX_ENTRIES: u32 = 500;
/// The most documents kept aside, and for how long.
pub const MAX_SET_ASIDE: usize = 1_000;
const SET_ASIDE_S: i64 = 7 * DAY_S;
/// A full outbox drops with every pull, but is an event only this often.
const DROP_EVENT_S: i64 = 600;

pub struct Entry {
    pub id: i64,
    pub start: i64,
    /// Absent if it was queued again and has aged out since.
    pub part: Option<EncodedPart>,
}

/// A document that the cluster rejected.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct SetAside {
    pub at: DateTime<Utc>,
    pub index: String,
    pub id: String,
    pub reason: String,
    /// JSON text.
    pub document: String,
}

/// What one round of requests settled.
#[derive(Debug, Default)]
pub struct Receipt {
    /// The entries that are done with, each with its queries.
    pub entries: Vec<(i64, u64)>,
    pub last_event: i64,
    /// The days whose indices were written to.
    pub days: Vec<i64>,
    pub counts: ExportCounts,
    pub set_aside: Vec<SetAside>,
    pub events: Vec<NewEvent>,
}

/// Does nothing while export is off.
pub(super) async fn enqueue(
    connection: &mut SqliteConnection,
    id: i64,
    part: &NewPart,
    now: i64,
) -> Result<()> {
    let sql = "INSERT INTO outbox
               (part, again, start, queued_at, row_count, bytes, summary, facts, as_names, answers, zones, samples)
               SELECT parts.id, 0, start, ?, ?, ?, summary, facts, ?, answers, zones, samples
               FROM parts, export WHERE parts.id = ? AND max_bytes > 0";
    let query = sqlx::query(sql).bind(now).bind(part.documents as i64).bind(part.bytes() as i64);
    let query = query.bind(&part.encoded.as_names).bind(id);
    if query.execute(&mut *connection).await?.rows_affected() > 0 {
        drop_excess(connection, now).await?;
    }
    Ok(())
}

async fn drop_excess(connection: &mut SqliteConnection, now: i64) -> Result<()> {
    let sql = "DELETE FROM outbox WHERE id = (SELECT min(id) FROM outbox WHERE again = 0)
               AND (SELECT bytes > min(max_bytes, room_bytes) FROM export) RETURNING start, summary";
    while let Some((start, summary)) =
        sqlx::query_as::<_, (i64, Vec<u8>)>(sql).fetch_optional(&mut *connection).await?
    {
        let queries =
            BlockKind::Summary.decode::<Summary>(&summary).map_or(0, |summary| summary.stats.queries.total());
        let sql =
            "UPDATE export SET dropped_parts = dropped_parts + 1, dropped_queries = dropped_queries + ?";
        sqlx::query(sql).bind(queries as i64).execute(&mut *connection).await?;
        let sql = "UPDATE export SET dropped_at = ?1 WHERE abs(?1 - dropped_at) >= ?2";
        if sqlx::query(sql).bind(now).bind(DROP_EVENT_S).execute(&mut *connection).await?.rows_affected() > 0
        {
            let message = format!(
                "The outbox is full and drops its oldest windows, from {} on. Once the cluster is back, \
                 `catchment-collector elasticsearch resend` exports those that are still stored",
                rfc3339(start)
            );
            let event = NewEvent { kind: "outbox_full", location: None, server: None, message };
            events::insert(connection, &event, now).await?;
        }
    }
    Ok(())
}

#[derive(sqlx::FromRow)]
struct Blocks {
    #[sqlx(flatten)]
    part: EncodedPart,
    #[sqlx(flatten)]
    answers: EncodedAnswers,
}

impl Traffic {
    /// The entries whose turn it is, up to about `rows` rows, leaving out those of some days.
    pub async fn outbox_front(&self, rows: usize, skipped_days: &[i64]) -> Result<Vec<Entry>> {
        Ok(self
            .outbox_front_answered(rows, skipped_days)
            .await?
            .into_iter()
            .map(|(entry, _)| entry)
            .collect())
    }

    /// The same, each with its answers. A part that was queued again has samples only until it is rolled up.
    pub async fn outbox_front_answered(
        &self,
        rows: usize,
        skipped_days: &[i64],
    ) -> Result<Vec<(Entry, EncodedAnswers)>> {
        let snapshot = self.snapshot().await?;
        let sql = "SELECT id, part, again, start, row_count FROM outbox
                   WHERE start / ? NOT IN (SELECT value FROM json_each(?)) ORDER BY again, id LIMIT ?";
        let query = sqlx::query_as(sql).bind(DAY_S).bind(id_list(skipped_days)).bind(MAX_ENTRIES);
        let waiting: Vec<(i64, i64, bool, i64, u32)> =
            query.fetch_all(&mut **snapshot.connection().await).await?;
        let (mut entries, mut taken, mut lodgers) = (Vec::new(), 0, Lodgers::default());
        for (id, part, again, start, row_count) in waiting {
            taken += row_count as usize + 1;
            if taken > rows && !entries.is_empty() {
                break;
            }
            let blocks = if !again {
                let query = sqlx::query_as("SELECT * FROM outbox WHERE id = $1").bind(id);
                query.fetch_optional(&mut **snapshot.connection().await).await?
            } else if let Some(mut stored) = snapshot.part(part).await? {
                lodgers.restore(&snapshot, &mut stored).await?;
                Some(Blocks { part: stored.part, answers: stored.answers })
            } else {
                None
            };
            let (part, answers) = blocks.map(|Blocks { part, answers }| (part, answers)).unzip();
            entries.push((Entry { id, start, part }, answers.unwrap_or_default()));
        }
        Ok(entries)
    }

    pub async fn acknowledge(&self, receipt: &Receipt, now: i64) -> Result<()> {
        let mut transaction = self.database.write().await?;
        let mut counts = receipt.counts;
        for &(id, queries) in &receipt.entries {
            let done =
                sqlx::query("DELETE FROM outbox WHERE id = ?").bind(id).execute(&mut *transaction).await?;
            // The cap took it while it was under way, so it was not lost after all.
            if done.rows_affected() == 0 {
                counts.dropped_parts -= 1;
                counts.dropped_queries -= queries as i64;
            }
        }
        export::add_counts(&mut transaction, &counts, receipt.last_event, now).await?;
        let sql = "INSERT OR REPLACE INTO exported_days (day, written_at) SELECT value, ? FROM json_each(?)";
        sqlx::query(sql).bind(now).bind(id_list(&receipt.days)).execute(&mut *transaction).await?;
        for SetAside { at, index, id, reason, document } in &receipt.set_aside {
            let sql = "INSERT OR REPLACE INTO set_aside (at, index_name, id, reason, document) VALUES (?, ?, ?, ?, ?)";
            let query =
                sqlx::query(sql).bind(at.timestamp()).bind(index).bind(id).bind(reason).bind(document);
            query.execute(&mut *transaction).await?;
        }
        let sql =
            "DELETE FROM set_aside WHERE position <= (SELECT max(position) FROM set_aside) - ? OR at < ?";
        sqlx::query(sql)
            .bind(MAX_SET_ASIDE as i64)
            .bind(now - SET_ASIDE_S)
            .execute(&mut *transaction)
            .await?;
        for event in &receipt.events {
            events::insert(&mut transaction, event, now).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Queues the stored parts that start in `from..to`, and returns how many there are.
    pub async fn enqueue_again(
        &self,
        transaction: &mut sqlx::SqliteConnection,
        from: i64,
        to: i64,
        now: i64,
    ) -> Result<u64> {
        let sql = "INSERT OR IGNORE INTO outbox (part, again, start, queued_at, row_count, bytes)
                   SELECT id, 1, start, ?, row_count, 0 FROM parts WHERE start >= ? AND start < ? ORDER BY start, id";
        sqlx::query(sql).bind(now).bind(from).bind(to).execute(&mut *transaction).await?;
        let query = sqlx::query_scalar("SELECT count(*) FROM parts WHERE start >= ? AND start < ?");
        Ok(query.bind(from).bind(to).fetch_one(transaction).await?)
    }

    /// The start of the first day in `from..to` that had traffic there, but has lost all its parts.
    pub async fn first_day_without_parts(&self, from: i64, to: i64) -> Result<Option<i64>> {
        let sql = "SELECT min(start) FROM days WHERE last_end > ? AND first_start < ?
                   AND NOT EXISTS (SELECT 1 FROM parts WHERE parts.start >= days.start AND parts.start < days.start + ?)";
        Ok(sqlx::query_scalar(sql).bind(from).bind(to).bind(DAY_S).fetch_one(&self.database.readers).await?)
    }

    /// The newest first.
    pub async fn set_aside(&self, limit: u32) -> Result<Vec<SetAside>> {
        let sql = "SELECT at, index_name, id, reason, document FROM set_aside ORDER BY position DESC LIMIT ?";
        let rows = sqlx::query_as(sql).bind(limit).fetch_all(&self.database.readers).await?;
        let kept =
            |(at, index, id, reason, document)| SetAside { at: date_time(at), index, id, reason, document };
        Ok(rows.into_iter().map(kept).collect())
    }

    /// When each day's indices were last written to.
    pub async fn exported_days(&self) -> Result<HashMap<i64, i64>> {
        let rows = sqlx::query_as("SELECT day, written_at FROM exported_days")
            .fetch_all(&self.database.readers)
            .await?;
        Ok(rows.into_iter().collect())
    }
}
