//! Reading the blocks that answer a question, all from one moment of the database.

use futures_util::TryStreamExt;
use sqlx::{Row, Sqlite, SqliteExecutor, Transaction};
use tokio::sync::OwnedSemaphorePermit;

use super::block::{Fact, Family, Tally, decode_json, for_each_tally};
use super::catalog::Catalog;
use super::cube::{Cube, TALLIES};
use super::part::Summary;
use super::sift::{BlockRef, Sieve, Table, sift};
use super::span::{Day, Span};
use super::{Store, id_list};
use crate::Result;

/// A view in which nothing changes, so that rolling up meanwhile counts nothing twice.
pub(crate) struct Snapshot {
    transaction: Transaction<'static, Sqlite>,
    _turn: OwnedSemaphorePermit,
}

impl Store {
    pub(crate) async fn snapshot(&self) -> Result<Snapshot> {
        let turn = self.scans.clone().acquire_owned().await.map_err(anyhow::Error::from)?;
        Ok(Snapshot { transaction: self.readers.begin().await?, _turn: turn })
    }

    /// The days that have traffic, oldest first.
    pub async fn days(&self) -> Result<Vec<Day>> {
        days(&self.readers).await
    }

    /// The start of the first stored window and the end of the last.
    pub async fn extent(&self) -> Result<Option<(i64, i64)>> {
        let sql = "SELECT min(first_start), max(last_end) FROM days";
        let (from, to): (Option<i64>, Option<i64>) = sqlx::query_as(sql).fetch_one(&self.readers).await?;
        Ok(from.zip(to))
    }
}

async fn days(executor: impl SqliteExecutor<'_>) -> Result<Vec<Day>> {
    Ok(sqlx::query_as("SELECT * FROM days ORDER BY start").fetch_all(executor).await?)
}

impl Snapshot {
    pub async fn days(&mut self) -> Result<Vec<Day>> {
        days(&mut *self.transaction).await
    }

    pub async fn catalog(&mut self) -> Result<Catalog> {
        Catalog::load(&mut self.transaction).await
    }

    /// The segments of a cube that, with the pending parts, hold all of these spans.
    pub async fn segments(&mut self, cube: Cube, spans: &[Span]) -> Result<Vec<BlockRef>> {
        self.list(cube as u8, (0, u8::MAX), spans).await
    }

    async fn list(&mut self, rollup: u8, shards: (u8, u8), spans: &[Span]) -> Result<Vec<BlockRef>> {
        let sql = "SELECT id, start, shard, row_count FROM segments INDEXED BY segments_by_start
                   WHERE rollup = ?1 AND level = ?2 AND start >= ?3 AND start < ?4 AND shard BETWEEN ?5 AND ?6
                   UNION ALL
                   SELECT id, start, shard, row_count FROM segments INDEXED BY pending_segments
                   WHERE pending = 1 AND rollup = ?1 AND level < ?2 AND start >= ?3 AND start < ?4
                   AND shard BETWEEN ?5 AND ?6";
        let mut segments = Vec::new();
        for span in spans {
            let query = sqlx::query_as::<_, BlockRef>(sql)
                .bind(rollup)
                .bind(span.level)
                .bind(span.from)
                .bind(span.to);
            segments.extend(query.bind(shards.0).bind(shards.1).fetch_all(&mut *self.transaction).await?);
        }
        Ok(segments)
    }

    /// The parts in these spans that are in no rollup yet.
    pub async fn pending_parts(&mut self, spans: &[Span]) -> Result<Vec<BlockRef>> {
        let sql = "SELECT id, start, 0 AS shard, row_count FROM parts INDEXED BY pending_parts
                   WHERE pending = 1 AND start >= ? AND start < ?";
        let mut parts = Vec::new();
        for span in spans {
            let query = sqlx::query_as::<_, BlockRef>(sql).bind(span.from).bind(span.to);
            parts.extend(query.fetch_all(&mut *self.transaction).await?);
        }
        Ok(parts)
    }

    /// See [`sift`].
    pub fn sift(
        &mut self,
        table: Table,
        blocks: Vec<BlockRef>,
        sieve: &impl Sieve,
        take: impl FnMut(i64, &[Fact]) -> Result<()> + Send,
    ) -> Result<()> {
        sift(&mut self.transaction, table, blocks, sieve, take)
    }

    /// Visits every tally of a family in these adjoining spans, with the start of its bucket.
    pub async fn scan_tallies(
        &mut self,
        family: Family,
        spans: &[Span],
        mut visit: impl FnMut(i64, Tally<'_>),
    ) -> Result<()> {
        let (Some(first), Some(last)) = (spans.first(), spans.last()) else { return Ok(()) };
        let segments = self.list(TALLIES, (family as u8, family as u8), spans).await?;
        let ids: Vec<_> = segments.iter().map(|segment| segment.id).collect();
        let read = |start, block: &[u8]| Ok(for_each_tally(block, |tally| visit(start, tally))?);
        read_segments(&mut *self.transaction, &ids, read).await?;
        let sql = "SELECT summary FROM parts INDEXED BY pending_parts WHERE pending = 1 AND start >= ? AND start < ?";
        let mut rows = sqlx::query(sql).bind(first.from).bind(last.to).fetch(&mut *self.transaction);
        while let Some(row) = rows.try_next().await? {
            let summary: Summary = decode_json(row.try_get(0)?)?;
            summary.for_each_tally(family, |tally| visit(summary.start, tally));
        }
        Ok(())
    }
}

pub(super) async fn read_segments(
    executor: impl SqliteExecutor<'_>,
    ids: &[i64],
    mut read: impl FnMut(i64, &[u8]) -> Result<()>,
) -> Result<()> {
    let sql = "SELECT start, data FROM segments WHERE id IN (SELECT value FROM json_each(?))";
    let mut rows = sqlx::query(sql).bind(id_list(ids)).fetch(executor);
    while let Some(row) = rows.try_next().await? {
        read(row.try_get(0)?, row.try_get(1)?)?;
    }
    Ok(())
}
