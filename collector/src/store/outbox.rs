//! Parts that wait to be exported.

use sqlx::SqliteConnection;

use super::commit::NewPart;
use crate::Result;

/// Called in the transaction that stores the part.
pub(super) async fn enqueue(
    _connection: &mut SqliteConnection,
    _part_id: i64,
    _part: &NewPart,
    _now: i64,
) -> Result<()> {
    Ok(())
}
