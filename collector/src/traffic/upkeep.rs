//! One round of upkeep.

use super::{Retention, Traffic};
use crate::Result;

impl Traffic {
    /// Keeps the store under its cap, deletes by age if `ageing`, and brings the rollups up to date.
    pub async fn keep_up(&self, retention: &Retention, ageing: bool, now: i64) -> Result<()> {
        // Deleting comes first: on a full disk it is what lets the rest go on.
        self.enforce_cap(retention.max_disk, now).await?;
        if ageing {
            self.delete_aged(retention, now).await?;
        }
        self.roll_up(now).await
    }
}
