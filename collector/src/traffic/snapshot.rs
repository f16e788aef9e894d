//! Reading the blocks that answer a question, all from one moment of the database.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::{Row, Sqlite, SqliteExecutor, Transaction};
use tokio::sync::Mutex;

use super::Traffic;
use super::block::for_each_tally;
use super::cube::{Cube, TALLIES};
use super::sift::{BlockRef, Table};
use super::span::{Day, Span};
use crate::Result;
use crate::database::envelope::BlockKind;
use crate::database::id_list;
use crate::model::{Catalog, Family, Summary, Tally};

/// The blocks of tallies that are fetched at once.
const TALLY_BLOCKS: usize = 256;

/// A view in which nothing changes, so that rolling up meanwhile counts nothing twice. Its clones take
/// turns to fetch, and unpack side by side.
#[derive(Clone)]
pub(super) struct Snapshot(Arc<Mutex<Transaction<'static, Sqlite>>>);

impl Traffic {
    pub(super) async fn snapshot(&self) -> Result<Snapshot> {
        let begin = async || Ok(Snapshot(Arc::new(Mutex::new(self.database.snapshots.begin().await?))));
        match &self.moment {
            Some(moment) => moment.get_or_try_init(begin).await.cloned(),
            None => begin().await,
        }
    }

    /// The days that have traffic, oldest first.
    pub async fn days(&self) -> Result<Vec<Day>> {
        self.snapshot().await?.days().await
    }

    /// The start of the first stored window and the end of the last.
    pub async fn extent(&self) -> Result<Option<(i64, i64)>> {
        let query = sqlx::query_as("SELECT min(first_start), max(last_end) FROM days");
        let (from, to): (Option<i64>, Option<i64>) =
            query.fetch_one(&mut **self.snapshot().await?.0.lock().await).await?;
        Ok(from.zip(to))
    }
}

impl Snapshot {
    pub async fn days(&self) -> Result<Vec<Day>> {
        Ok(sqlx::query_as("SELECT * FROM days ORDER BY start").fetch_all(&mut **self.0.lock().await).await?)
    }

    pub async fn catalog(&self) -> Result<Catalog> {
        Catalog::load(&mut **self.0.lock().await).await
    }

    /// The segments of a cube that, with the pending parts, hold all of these spans.
    pub async fn segments(&self, cube: Cube, spans: &[Span]) -> Result<Vec<BlockRef>> {
        self.list(cube as u8, (0, u8::MAX), spans).await
    }

    async fn list(&self, rollup: u8, shards: (u8, u8), spans: &[Span]) -> Result<Vec<BlockRef>> {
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
            segments.extend(query.bind(shards.0).bind(shards.1).fetch_all(&mut **self.0.lock().await).await?);
        }
        Ok(segments)
    }

    /// The parts in these spans that are in no rollup yet.
    pub async fn pending_parts(&self, spans: &[Span]) -> Result<Vec<BlockRef>> {
        let sql = "SELECT id, start, 0 AS shard, row_count FROM parts INDEXED BY pending_parts
                   WHERE pending = 1 AND start >= ? AND start < ?";
        let mut parts = Vec::new();
        for span in spans {
            let query = sqlx::query_as::<_, BlockRef>(sql).bind(span.from).bind(span.to);
            parts.extend(query.fetch_all(&mut **self.0.lock().await).await?);
        }
        Ok(parts)
    }

    /// These blocks, each with its start, oldest first.
    pub async fn blocks(&self, table: Table, ids: &[i64]) -> Result<Vec<(i64, Vec<u8>)>> {
        let sql = match table {
            Table::Segments => {
                "SELECT start, data FROM segments WHERE id IN (SELECT value FROM json_each(?))"
            }
            Table::Parts => "SELECT start, facts FROM parts WHERE id IN (SELECT value FROM json_each(?))",
        };
        let query = sqlx::query_as(sql).bind(id_list(ids));
        let mut blocks: Vec<(i64, Vec<u8>)> = query.fetch_all(&mut **self.0.lock().await).await?;
        blocks.sort_by_key(|&(start, _)| start);
        Ok(blocks)
    }

    /// Visits every tally of a family in these adjoining spans, with the start of its bucket.
    pub async fn scan_tallies(
        &self,
        family: Family,
        spans: &[Span],
        mut visit: impl FnMut(i64, Tally<'_>),
    ) -> Result<()> {
        let (Some(first), Some(last)) = (spans.first(), spans.last()) else { return Ok(()) };
        let segments = self.list(TALLIES, (family as u8, family as u8), spans).await?;
        let ids: Vec<_> = segments.iter().map(|segment| segment.id).collect();
        for ids in ids.chunks(TALLY_BLOCKS) {
            for (start, block) in self.blocks(Table::Segments, ids).await? {
                for_each_tally(&block, |tally| visit(start, tally))?;
            }
        }
        let mut transaction = self.0.lock().await;
        let sql = "SELECT summary FROM parts INDEXED BY pending_parts WHERE pending = 1 AND start >= ? AND start < ?";
        let mut rows = sqlx::query(sql).bind(first.from).bind(last.to).fetch(&mut **transaction);
        while let Some(row) = rows.try_next().await? {
            let summary: Summary = BlockKind::Summary.decode(row.try_get(0)?)?;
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
