//! Adding parts to the minute rollups, and each level to the next.
//!
//! Whatever is `pending` is missing from the levels above it, and readers add it in. So a late window
//! is counted at once, and nothing is ever rebuilt from detail that may have aged out.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::{Row, SqliteConnection};

use super::block::Tallies;
use super::cube::{Cube, DAY_LEVEL, LEVELS_S, MINUTE_LEVEL, SLICE_STEP, TALLIES};
use super::damage::Table;
use super::segment::{Segment, Slot, Sum};
use super::{EncodedPart, Traffic};
use crate::Result;
use crate::blocking::compute;
use crate::database::id_list;
use crate::model::{FactSet, Family, Part};
use crate::time::{MINUTE_S, floor};

/// The facts that one transaction takes from parts. It bounds the memory used.
const BATCH_ROWS: i64 = 250_000;
const BATCH_PARTS: i64 = 500;
/// A segment smaller than this takes in later facts. A larger one gets a neighbour and is not rewritten.
const SMALL_SEGMENT_ROWS: i64 = 1_000;
/// How long after its end a bucket waits for its last windows.
const GRACE_S: i64 = 15;

impl Traffic {
    /// Brings the rollups up to date as of `now`.
    pub async fn roll_up(&self, now: i64) -> Result<()> {
        let traffic = self.clone();
        compute(async move {
            let _alone = traffic.upkeep.lock().await;
            traffic.set_suspects_aside().await?;
            // Parts that arrive meanwhile wait for the next call, so that the higher levels get their turn.
            let newest: Option<i64> =
                sqlx::query_scalar("SELECT max(id) FROM parts").fetch_one(&traffic.database.readers).await?;
            while traffic.roll_parts(newest.unwrap_or(0)).await? {}
            for level in MINUTE_LEVEL..DAY_LEVEL {
                traffic.roll_level(level, now).await?;
            }
            Ok(())
        })
        .await
    }

    /// Takes one batch of the oldest pending minute, and tells whether there was one.
    async fn roll_parts(&self, newest_id: i64) -> Result<bool> {
        let sql = "SELECT id, start, row_count FROM parts INDEXED BY pending_parts
                   WHERE pending = 1 AND id <= ? ORDER BY start LIMIT ?";
        let pending: Vec<(i64, i64, i64)> =
            sqlx::query_as(sql).bind(newest_id).bind(BATCH_PARTS).fetch_all(&self.database.readers).await?;
        let Some(start) = pending.first().map(|&(_, start, _)| floor(start, MINUTE_S)) else {
            return Ok(false);
        };
        let (mut ids, mut rows) = (Vec::new(), 0);
        for (id, part_start, row_count) in pending {
            if part_start >= start + MINUTE_S || rows >= BATCH_ROWS {
                break;
            }
            ids.push(id);
            rows += row_count;
        }
        let mut parts = Vec::new();
        for &id in &ids {
            match self.part(id).await?.as_ref().map(EncodedPart::decode_counts).transpose() {
                Ok(part) => parts.extend(part),
                Err(_) => self.set_aside_block(Table::Parts, id).await?,
            }
        }
        let segments = self.minute_segments(start, &parts).await?;

        let mut transaction = self.database.write().await?;
        for segment in &segments {
            insert(&mut transaction, segment).await?;
        }
        let sql = "UPDATE parts SET pending = 0 WHERE id IN (SELECT value FROM json_each(?))";
        sqlx::query(sql).bind(id_list(&ids)).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    async fn minute_segments(&self, start: i64, parts: &[Part]) -> Result<Vec<Segment>> {
        let mut tallies = Family::ALL.map(|_| Tallies::default());
        for Part { summary, .. } in parts {
            for (family, tallies) in Family::ALL.into_iter().zip(&mut tallies) {
                summary.for_each_tally(family, |tally| tallies.add(tally));
                tallies.bound_if_large(family);
            }
        }
        let mut segments = Vec::new();
        for (family, tallies) in
            Family::ALL.into_iter().zip(tallies).filter(|(_, tallies)| !tallies.is_empty())
        {
            let slot = Slot { rollup: TALLIES, level: MINUTE_LEVEL, start, shard: family as u16 };
            segments.extend(self.segments(slot, Sum::Tallies(family, tallies)).await?);
        }
        for cube in Cube::ALL {
            let fields = cube.fields();
            let mut shards: Vec<_> = (0..cube.shards()).map(|_| FactSet::default()).collect();
            for fact in parts.iter().flat_map(|part| &part.facts) {
                shards[usize::from(cube.shard(&fact.key))].add(fields.project(&fact.key), &fact.sums);
            }
            for (shard, set) in (0..).zip(shards).filter(|(_, set)| !set.is_empty()) {
                let slot = Slot { rollup: cube as u8, level: MINUTE_LEVEL, start, shard };
                segments.extend(self.segments(slot, Sum::Facts(cube, set)).await?);
            }
        }
        Ok(segments)
    }

    /// Adds the pending segments of one level to each bucket of the next that has ended.
    async fn roll_level(&self, level: u8, now: i64) -> Result<()> {
        let parent_s = LEVELS_S[usize::from(level) + 1];
        for rollup in [TALLIES].into_iter().chain(Cube::ALL.map(|cube| cube as u8)) {
            let sql = "SELECT id, start, shard FROM segments INDEXED BY pending_segments
                       WHERE pending = 1 AND rollup = ? AND level = ? AND start < ?";
            let ended = floor(now - GRACE_S, parent_s);
            let pending: Vec<(i64, i64, u16)> = sqlx::query_as(sql)
                .bind(rollup)
                .bind(level)
                .bind(ended)
                .fetch_all(&self.database.readers)
                .await?;
            let mut children = BTreeMap::<Slot, Vec<i64>>::new();
            for (id, start, shard) in pending {
                let parent = Slot {
                    rollup,
                    level: level + 1,
                    start: floor(start, parent_s),
                    shard: shard % SLICE_STEP,
                };
                children.entry(parent).or_default().push(id);
            }
            let mut ready = Vec::new();
            let mut ready_bytes = 0;
            for (slot, mut ids) in children {
                let sum = self.add_up(slot, &mut ids).await?;
                let segments = self.segments(slot, sum).await?;
                ready_bytes += segments.iter().map(|segment| segment.data.len()).sum::<usize>();
                ready.push((segments, ids));
                if ready_bytes > 8 << 20 {
                    self.commit_parents(&std::mem::take(&mut ready)).await?;
                    ready_bytes = 0;
                }
            }
            self.commit_parents(&ready).await?;
        }
        Ok(())
    }

    async fn commit_parents(&self, parents: &[(Vec<Segment>, Vec<i64>)]) -> Result<()> {
        if parents.is_empty() {
            return Ok(());
        }
        let mut transaction = self.database.write().await?;
        for (segments, children) in parents {
            for segment in segments {
                insert(&mut transaction, segment).await?;
            }
            let sql = "UPDATE segments SET pending = 0 WHERE id IN (SELECT value FROM json_each(?))";
            sqlx::query(sql).bind(id_list(children)).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Damaged segments are set aside and taken out of `ids`, since their ids may be given out again.
    async fn add_up(&self, slot: Slot, ids: &mut Vec<i64>) -> Result<Sum> {
        let (mut sum, mut damaged) = (Sum::empty(slot)?, Vec::new());
        let sql = "SELECT id, data FROM segments WHERE id IN (SELECT value FROM json_each(?))";
        let mut rows = sqlx::query(sql).bind(id_list(ids)).fetch(&self.database.readers);
        while let Some(row) = rows.try_next().await? {
            if sum.add_block(row.try_get(1)?).is_err() {
                damaged.push(row.try_get(0)?);
            }
        }
        drop(rows);
        ids.retain(|id| !damaged.contains(id));
        for id in damaged {
            self.set_aside_block(Table::Segments, id).await?;
        }
        Ok(sum)
    }

    /// The segments that a sum is stored as. They take in a small one that is in the slot already.
    async fn segments(&self, slot: Slot, mut sum: Sum) -> Result<Vec<Segment>> {
        let sql = "SELECT id, data FROM segments WHERE rollup = ? AND level = ? AND start = ? AND shard = ?
                   AND row_count < ? AND pending = ? LIMIT 1";
        let query = sqlx::query_as(sql).bind(slot.rollup).bind(slot.level).bind(slot.start).bind(slot.shard);
        let query = query.bind(SMALL_SEGMENT_ROWS).bind(slot.is_pending());
        let small: Option<(i64, Vec<u8>)> = query.fetch_optional(&self.database.readers).await?;
        let mut replaces = None;
        if let Some((id, block)) = small {
            match sum.add_block(&block) {
                Ok(()) => replaces = Some(id),
                Err(_) => self.set_aside_block(Table::Segments, id).await?,
            }
        }
        let mut segments = sum.finish(slot);
        segments[0].replaces = replaces;
        Ok(segments)
    }
}

async fn insert(connection: &mut SqliteConnection, segment: &Segment) -> Result<()> {
    let Segment { slot, row_count, data, replaces } = segment;
    let sql = "INSERT OR REPLACE INTO segments (id, rollup, level, start, shard, pending, row_count, data)
               VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
    let query =
        sqlx::query(sql).bind(replaces).bind(slot.rollup).bind(slot.level).bind(slot.start).bind(slot.shard);
    query.bind(slot.is_pending()).bind(*row_count as i64).bind(data).execute(connection).await?;
    Ok(())
}
