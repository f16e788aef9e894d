//! Committing what one pull brought: parts, cursor, events and outbox, all or nothing.

use std::collections::BTreeMap;

use catchment_protocol::page::BootId;
use catchment_protocol::window::ClientSketch;
use sqlx::SqliteConnection;

use super::block::encode_facts;
use super::runs::{self, Mark, Run};
use super::{EncodedPart, Traffic, derived, outbox};
use crate::Result;
use crate::control::events::{self, NewEvent};
use crate::model::{Fact, Part};
use crate::time::{DAY_S, floor};

/// A part that is ready to be committed.
pub(crate) struct NewPart {
    pub sequence: u64,
    start: i64,
    interval_s: u32,
    row_count: usize,
    pub(super) encoded: EncodedPart,
    samples: Option<Vec<u8>>,
}

impl NewPart {
    /// `samples` are the facts that have RTT samples, before any were folded.
    pub fn new(part: &Part, samples: &[Fact]) -> Self {
        Self {
            sequence: part.summary.sequence,
            start: part.summary.start,
            interval_s: part.summary.interval_s,
            row_count: part.facts.len(),
            encoded: part.encode(),
            samples: (!samples.is_empty()).then(|| encode_facts(samples)),
        }
    }
}

#[derive(Default)]
pub(crate) struct Batch {
    pub location: u16,
    pub cursor: String,
    pub parts: Vec<NewPart>,
    /// The runs that have moved on, and a mark for each part.
    pub runs: Vec<Run>,
    pub marks: Vec<Mark>,
    /// Servers with the boot id that they have now.
    pub boots: Vec<(u16, BootId)>,
    /// The clients of each UTC day.
    pub sketches: BTreeMap<i64, ClientSketch>,
    /// Names that are new or have changed.
    pub as_names: BTreeMap<u32, String>,
    pub events: Vec<NewEvent>,
}

impl Traffic {
    /// Stores the parts, and returns how many they are. It fails if one of them is stored already.
    pub async fn commit(&self, batch: &Batch, now: i64) -> Result<usize> {
        let mut transaction = self.database.write().await?;
        runs::save(&mut transaction, &batch.runs, &batch.marks).await?;
        for part in &batch.parts {
            insert(&mut transaction, part, now).await?;
        }
        for (server, boot_id) in &batch.boots {
            let sql = "UPDATE servers SET boot_id = ? WHERE id = ?";
            sqlx::query(sql).bind(&boot_id.0[..]).bind(server).execute(&mut *transaction).await?;
        }
        for (&day, clients) in &batch.sketches {
            derived::add_clients(&mut transaction, day, clients).await?;
        }
        if !batch.as_names.is_empty() {
            let sql = "INSERT OR REPLACE INTO as_names (asn, name) SELECT CAST(key AS INTEGER), value FROM json_each(?)";
            let names = serde_json::to_string(&batch.as_names).map_err(anyhow::Error::from)?;
            sqlx::query(sql).bind(names).execute(&mut *transaction).await?;
        }
        for event in &batch.events {
            events::insert(&mut transaction, event, now).await?;
        }
        let sql = "UPDATE locations SET cursor = ? WHERE id = ?";
        sqlx::query(sql).bind(&batch.cursor).bind(batch.location).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(batch.parts.len())
    }

    /// The run of its probe that a server was last seen with.
    pub async fn last_boot(&self, server: u16) -> Result<Option<BootId>> {
        let query = sqlx::query_scalar("SELECT boot_id FROM servers WHERE id = ?").bind(server);
        let boot_id: Option<Vec<u8>> = query.fetch_one(&self.database.readers).await?;
        Ok(boot_id.and_then(|bytes| bytes.try_into().ok()).map(BootId))
    }
}

async fn insert(connection: &mut SqliteConnection, part: &NewPart, now: i64) -> Result<()> {
    let sql =
        "INSERT INTO parts (start, pending, row_count, summary, facts, as_names) VALUES (?, 1, ?, ?, ?, ?)";
    let EncodedPart { summary, facts, as_names } = &part.encoded;
    let query = sqlx::query(sql)
        .bind(part.start)
        .bind(part.row_count as i64)
        .bind(summary)
        .bind(facts)
        .bind(as_names);
    let id = query.execute(&mut *connection).await?.last_insert_rowid();

    let sql = "INSERT INTO days (start, first_start, last_end, stored_at) VALUES (?1, ?2, ?3, ?4)
               ON CONFLICT DO UPDATE SET
               first_start = min(first_start, ?2), last_end = max(last_end, ?3), stored_at = ?4";
    let query = sqlx::query(sql).bind(floor(part.start, DAY_S)).bind(part.start);
    query.bind(part.start + i64::from(part.interval_s)).bind(now).execute(&mut *connection).await?;

    if let Some(samples) = &part.samples {
        let sql = "INSERT INTO rtt_samples (start, stored_at, facts) VALUES (?, ?, ?)";
        sqlx::query(sql).bind(part.start).bind(now).bind(samples).execute(&mut *connection).await?;
    }
    outbox::enqueue(connection, id, part, now).await
}
