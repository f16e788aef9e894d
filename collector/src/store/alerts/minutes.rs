//! Reading parts in the order that the alert rules need them.

use futures_util::TryStreamExt;

use crate::Result;
use crate::store::Store;
use crate::store::part::EncodedPart;

impl Store {
    /// The names of the locations that are not retired.
    pub(crate) async fn active_location_names(&self) -> Result<Vec<String>> {
        let query = sqlx::query_scalar("SELECT name FROM locations WHERE NOT retired ORDER BY name");
        Ok(query.fetch_all(&self.readers).await?)
    }

    /// An id below those of all parts that start at or after `start`.
    pub(crate) async fn last_part_before(&self, start: Option<i64>) -> Result<i64> {
        let sql =
            "SELECT coalesce((SELECT min(id) - 1 FROM parts INDEXED BY parts_by_start WHERE start >= ?),
                                   (SELECT max(id) FROM parts), 0)";
        Ok(sqlx::query_scalar(sql).bind(start.unwrap_or(0)).fetch_one(&self.readers).await?)
    }

    /// The ids and summaries of the parts that were stored after one.
    pub(crate) async fn summaries_after(&self, id: i64, limit: u32) -> Result<Vec<(i64, Vec<u8>)>> {
        let query = sqlx::query_as("SELECT id, summary FROM parts WHERE id > ? ORDER BY id LIMIT ?");
        Ok(query.bind(id).bind(limit).fetch_all(&self.readers).await?)
    }

    /// The earliest start of a part at or after `from`.
    pub(crate) async fn first_part_from(&self, from: Option<i64>) -> Result<Option<i64>> {
        let query = sqlx::query_scalar("SELECT min(start) FROM parts WHERE start >= ?");
        Ok(query.bind(from.unwrap_or(0)).fetch_one(&self.readers).await?)
    }

    /// Visits the parts that start in `from..to`, without their AS names.
    pub(crate) async fn scan_parts(
        &self,
        from: i64,
        to: i64,
        mut visit: impl FnMut(EncodedPart),
    ) -> Result<()> {
        let sql = "SELECT summary, facts, x'' AS as_names FROM parts WHERE start >= ? AND start < ?";
        let mut parts = sqlx::query_as(sql).bind(from).bind(to).fetch(&self.readers);
        while let Some(part) = parts.try_next().await? {
            visit(part);
        }
        Ok(())
    }
}
