//! Deletes the collector's own daily indices once they are old.

use std::collections::HashMap;

use reqwest::Method;
use serde_json::Value;

use super::{Cluster, Problem};
use crate::export::indices::{Family, MANAGER};
use crate::time::DAY_S;

impl Cluster {
    /// An index is as young as the latest of its day's end, its creation and the last write to that day,
    /// so an old capture stays for the whole retention after it is replayed. Times are Unix seconds.
    pub async fn delete_expired(
        &self,
        now: i64,
        written: &HashMap<i64, i64>,
    ) -> Result<Vec<String>, Problem> {
        let mut deleted = Vec::new();
        if self.settings.retention_days == 0 {
            return Ok(deleted);
        }
        let oldest_kept = now - i64::from(self.settings.retention_days) * DAY_S;
        let patterns = Family::ALL.map(|family| self.prefix.pattern(family)).join(",");
        let path = format!("{patterns}?filter_path=*.settings.index.creation_date,*.mappings._meta");
        let indices: HashMap<String, Value> = self.get(&path).await?.json()?;
        for (name, index) in indices {
            let created_ms = index["settings"]["index"]["creation_date"]
                .as_str()
                .and_then(|text| text.parse::<i64>().ok());
            let (Some(day), Some(created_ms)) = (self.prefix.day_of(&name), created_ms) else { continue };
            let touched = (created_ms / 1000).max(written.get(&day).copied().unwrap_or(0));
            let is_own = index["mappings"]["_meta"]["managed_by"] == MANAGER;
            if is_own && touched.max((day + 1) * DAY_S) <= oldest_kept {
                let answer = self.send(Method::DELETE, &name, None).await?;
                if answer.status != 404 {
                    answer.succeeded()?;
                }
                deleted.push(name);
            }
        }
        Ok(deleted)
    }
}
