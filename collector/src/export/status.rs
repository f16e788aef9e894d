//! How export is doing, for the UI, the API and the command line.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::cluster::Problem;
use crate::Result;
use crate::control::export::{Backlog, ExportCounts, ExportState};
use crate::storage::Storage;
use crate::time::date_time;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct ExportStatus {
    /// Without credentials. Empty while export is off.
    pub urls: Vec<String>,
    pub index_prefix: String,
    pub backlog: Backlog,
    /// The most bytes that the backlog may take.
    pub outbox_size: u64,
    /// Why the backlog waits.
    pub problem: Option<Problem>,
    pub problem_since: Option<DateTime<Utc>>,
    /// When the cluster last acknowledged a document.
    pub delivered_at: Option<DateTime<Utc>>,
    pub counts: ExportCounts,
}

impl ExportStatus {
    pub fn is_on(&self) -> bool {
        !self.urls.is_empty()
    }
}

pub async fn status(store: &Storage) -> Result<ExportStatus> {
    // In this order, a backlog that is found empty comes with the counts of all that was in it.
    let backlog = store.control.backlog().await?;
    let state = store.control.export_state().await?;
    let settings = super::settings(store).await?.settings;
    Ok(ExportStatus {
        urls: settings.nodes()?.into_iter().map(|(url, _)| url.into()).collect(),
        index_prefix: settings.prefix()?.to_string(),
        backlog,
        outbox_size: settings.outbox_size.as_u64().min(state.room_bytes),
        problem: problem(&state),
        problem_since: state.problem_since.map(date_time),
        delivered_at: state.delivered_at.map(date_time),
        counts: state.counts,
    })
}

pub(super) fn problem(state: &ExportState) -> Option<Problem> {
    serde_json::from_str(state.problem.as_ref()?).ok()
}
