//! Adding parts to the minute rollups, and each level to the next.
//!
//! Whatever is `pending` is missing from the levels above it, and readers add it in. So a late window
//! is counted at once, and nothing is ever rebuilt from detail that may have aged out.

use std::collections::BTreeMap;

use sqlx::SqliteConnection;

use super::Traffic;
use super::block::{Tallies, decode_facts, encode_facts, for_each_fact, for_each_tally};
use super::cube::{Cube, DAY_LEVEL, LEVELS_S, TALLIES};
use crate::Result;
use crate::blocking::compute;
use crate::database::envelope::{BlockKind, DamagedBlock};
use crate::database::id_list;
use crate::model::{FactSet, Family, Summary};
use crate::time::{MINUTE_S, floor};

/// The facts that one transaction takes from parts. It bounds the memory used.
const BATCH_ROWS: i64 = 250_000;
const BATCH_PARTS: i64 = 500;
/// A segment smaller than this takes in later facts. A larger one gets a neighbour and is not rewritten.
const SMALL_SEGMENT_ROWS: i64 = 1_000;
/// The rows that may gather before a growing sum is folded.
const MAX_GATHERED_ROWS: usize = 400_000;
/// How long after its end a bucket waits for its last windows.
const GRACE_S: i64 = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, sqlx::FromRow)]
struct Slot {
    rollup: u8,
    level: u8,
    start: i64,
    shard: u8,
}

struct Segment {
    slot: Slot,
    row_count: usize,
    data: Vec<u8>,
    replaces: Option<i64>,
}

enum Sum {
    Facts(Cube, FactSet),
    Tallies(Family, Tallies),
}

impl Sum {
    fn empty(slot: Slot) -> Result<Self> {
        let cube = Cube::ALL.into_iter().find(|&cube| cube as u8 == slot.rollup);
        let family = Family::ALL.get(usize::from(slot.shard)).filter(|_| slot.rollup == TALLIES);
        match (cube, family) {
            (Some(cube), _) => Ok(Self::Facts(cube, FactSet::default())),
            (None, Some(&family)) => Ok(Self::Tallies(family, Tallies::default())),
            (None, None) => Err(DamagedBlock.into()),
        }
    }

    fn add_block(&mut self, block: &[u8]) -> Result<()> {
        match self {
            Self::Facts(cube, set) => {
                for_each_fact(block, |&key, sums| set.add(key, sums))?;
                if set.len() > MAX_GATHERED_ROWS / 2 + cube.max_rows() {
                    let mut facts = std::mem::take(set).into_facts();
                    cube.bound(&mut facts);
                    *set = facts.into_iter().collect();
                }
            }
            Self::Tallies(family, tallies) => {
                for_each_tally(block, |tally| tallies.add(tally))?;
                tallies.bound_if_large(*family);
            }
        }
        Ok(())
    }

    fn finish(self) -> (usize, Vec<u8>) {
        match self {
            Self::Facts(cube, set) => {
                let mut facts = set.into_facts();
                cube.bound(&mut facts);
                facts.sort_unstable_by_key(|fact| fact.key);
                (facts.len(), encode_facts(&facts))
            }
            Self::Tallies(family, mut tallies) => {
                tallies.bound(family);
                (tallies.len(), tallies.encode())
            }
        }
    }
}

fn is_pending(slot: Slot) -> bool {
    let cube = Cube::ALL.into_iter().find(|&cube| cube as u8 == slot.rollup);
    slot.level < cube.map_or(DAY_LEVEL, Cube::top_level)
}

impl Traffic {
    /// Brings the rollups up to date as of `now`.
    pub async fn roll_up(&self, now: i64) -> Result<()> {
        let traffic = self.clone();
        compute(async move {
            let _alone = traffic.upkeep.lock().await;
            // Parts that arrive meanwhile wait for the next call, so that the higher levels get their turn.
            let newest: Option<i64> =
                sqlx::query_scalar("SELECT max(id) FROM parts").fetch_one(&traffic.database.readers).await?;
            while traffic.roll_parts(newest.unwrap_or(0)).await? {}
            for level in 0..DAY_LEVEL {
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
        let ids = id_list(&ids);
        let sql = "SELECT summary, facts FROM parts WHERE id IN (SELECT value FROM json_each(?))";
        let parts: Vec<(Vec<u8>, Vec<u8>)> =
            sqlx::query_as(sql).bind(&ids).fetch_all(&self.database.readers).await?;
        let segments = self.minute_segments(start, &parts).await?;

        let mut transaction = self.database.write().await?;
        for segment in &segments {
            insert(&mut transaction, segment).await?;
        }
        let sql = "UPDATE parts SET pending = 0 WHERE id IN (SELECT value FROM json_each(?))";
        sqlx::query(sql).bind(&ids).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    async fn minute_segments(&self, start: i64, parts: &[(Vec<u8>, Vec<u8>)]) -> Result<Vec<Segment>> {
        let mut tallies = Family::ALL.map(|_| Tallies::default());
        let mut facts = Vec::new();
        for (summary, block) in parts {
            let summary: Summary = BlockKind::Summary.decode(summary)?;
            for (family, tallies) in Family::ALL.into_iter().zip(&mut tallies) {
                summary.for_each_tally(family, |tally| tallies.add(tally));
                tallies.bound_if_large(family);
            }
            facts.push(decode_facts(block)?);
        }
        let mut segments = Vec::new();
        for (family, tallies) in
            Family::ALL.into_iter().zip(tallies).filter(|(_, tallies)| !tallies.is_empty())
        {
            let slot = Slot { rollup: TALLIES, level: 0, start, shard: family as u8 };
            segments.push(self.segment(slot, Sum::Tallies(family, tallies)).await?);
        }
        for cube in Cube::ALL {
            let fields = cube.fields();
            let mut shards: Vec<_> = (0..cube.shards()).map(|_| FactSet::default()).collect();
            for fact in facts.iter().flatten() {
                shards[usize::from(cube.shard(&fact.key))].add(fields.project(&fact.key), &fact.sums);
            }
            for (shard, set) in (0..).zip(shards).filter(|(_, set)| !set.is_empty()) {
                let slot = Slot { rollup: cube as u8, level: 0, start, shard };
                segments.push(self.segment(slot, Sum::Facts(cube, set)).await?);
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
            let pending: Vec<(i64, i64, u8)> = sqlx::query_as(sql)
                .bind(rollup)
                .bind(level)
                .bind(ended)
                .fetch_all(&self.database.readers)
                .await?;
            let mut children = BTreeMap::<Slot, Vec<i64>>::new();
            for (id, start, shard) in pending {
                let parent = Slot { rollup, level: level + 1, start: floor(start, parent_s), shard };
                children.entry(parent).or_default().push(id);
            }
            let mut ready = Vec::new();
            let mut ready_bytes = 0;
            for (slot, ids) in children {
                let mut sum = Sum::empty(slot)?;
                super::snapshot::read_segments(&self.database.readers, &ids, |_, block| sum.add_block(block))
                    .await?;
                let segment = self.segment(slot, sum).await?;
                ready_bytes += segment.data.len();
                ready.push((segment, ids));
                if ready_bytes > 8 << 20 {
                    self.commit_parents(&std::mem::take(&mut ready)).await?;
                    ready_bytes = 0;
                }
            }
            self.commit_parents(&ready).await?;
        }
        Ok(())
    }

    async fn commit_parents(&self, parents: &[(Segment, Vec<i64>)]) -> Result<()> {
        if parents.is_empty() {
            return Ok(());
        }
        let mut transaction = self.database.write().await?;
        for (segment, children) in parents {
            insert(&mut transaction, segment).await?;
            let sql = "UPDATE segments SET pending = 0 WHERE id IN (SELECT value FROM json_each(?))";
            sqlx::query(sql).bind(id_list(children)).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    async fn segment(&self, slot: Slot, mut sum: Sum) -> Result<Segment> {
        let sql = "SELECT id, data FROM segments WHERE rollup = ? AND level = ? AND start = ? AND shard = ?
                   AND row_count < ? AND pending = ? LIMIT 1";
        let query = sqlx::query_as(sql).bind(slot.rollup).bind(slot.level).bind(slot.start).bind(slot.shard);
        let small: Option<(i64, Vec<u8>)> = query
            .bind(SMALL_SEGMENT_ROWS)
            .bind(is_pending(slot))
            .fetch_optional(&self.database.readers)
            .await?;
        if let Some((_, block)) = &small {
            sum.add_block(block)?;
        }
        let (row_count, data) = sum.finish();
        Ok(Segment { slot, row_count, data, replaces: small.map(|(id, _)| id) })
    }
}

async fn insert(connection: &mut SqliteConnection, segment: &Segment) -> Result<()> {
    let Segment { slot, row_count, data, replaces } = segment;
    let sql = "INSERT OR REPLACE INTO segments (id, rollup, level, start, shard, pending, row_count, data)
               VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
    let query =
        sqlx::query(sql).bind(replaces).bind(slot.rollup).bind(slot.level).bind(slot.start).bind(slot.shard);
    query.bind(is_pending(*slot)).bind(*row_count as i64).bind(data).execute(connection).await?;
    Ok(())
}
