//! Deletes the collector's own daily indices once they are old.

use std::collections::HashMap;

use reqwest::Method;
use serde_json::Value;

use super::{Cluster, Problem};
use crate::export::indices::{IndexKind, MANAGER};
use crate::time::DAY_S;
use crate::traffic::SAMPLE_DAYS;

impl Cluster {
    /// An index is as young as the latest of its day's end, its creation and the last write to that day,
    /// so an old capture stays for the whole retention after it is replayed. Times are Unix seconds.
    pub async fn delete_expired(
        &self,
        now: i64,
        written: &HashMap<i64, i64>,
    ) -> Result<Vec<String>, Problem> {
        // One kind at a time, so that a lack of rights on one does not keep the others for ever.
        let (mut deleted, mut result) = (Vec::new(), Ok(()));
        for kind in IndexKind::ALL {
            let Some(kept_s) = self.kept_s(kind) else { continue };
            result = result.and(self.delete_older(kind, now - kept_s, written, &mut deleted).await);
        }
        result.map(|()| deleted)
    }

    async fn delete_older(
        &self,
        kind: IndexKind,
        oldest_kept: i64,
        written: &HashMap<i64, i64>,
        deleted: &mut Vec<String>,
    ) -> Result<(), Problem> {
        let path = format!(
            "{}?filter_path=*.settings.index.creation_date,*.mappings._meta",
            self.prefix.pattern(kind)
        );
        let indices: HashMap<String, Value> = self.get(&path).await?.json()?;
        for (name, index) in indices {
            let created_ms = index["settings"]["index"]["creation_date"]
                .as_str()
                .and_then(|text| text.parse::<i64>().ok());
            let day = self.prefix.daily_of(&name).filter(|&(own, _)| own == kind);
            let (Some((_, day)), Some(created_ms)) = (day, created_ms) else { continue };
            let (end, created) = ((day + 1) * DAY_S, created_ms / 1000);
            let touched = match kind {
                // Sending samples late or again must not prolong their life. Only a replay brings older ones.
                IndexKind::Samples if created - end < i64::from(SAMPLE_DAYS) * DAY_S => end,
                IndexKind::Samples => created,
                _ => end.max(created).max(written.get(&day).copied().unwrap_or(0)),
            };
            if index["mappings"]["_meta"]["managed_by"] == MANAGER && touched <= oldest_kept {
                let answer = self.send(Method::DELETE, &name, None).await?;
                if answer.status != 404 {
                    answer.succeeded()?;
                }
                deleted.push(name);
            }
        }
        Ok(())
    }

    /// `None` is for ever. Samples hold whole names, so no setting keeps them longer than the collector does.
    fn kept_s(&self, kind: IndexKind) -> Option<i64> {
        let set = Some(i64::from(self.settings.retention_days)).filter(|&days| days > 0);
        let most = (kind == IndexKind::Samples).then_some(i64::from(SAMPLE_DAYS));
        set.into_iter().chain(most).min().map(|days| days * DAY_S)
    }
}
