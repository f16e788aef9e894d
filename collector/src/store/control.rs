//! The public methods that forward to `control`.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::accounts::{Change, Token, User};
use super::events::{Event, EventFilter, NewEvent};
use super::exchanges::Exchange;
use super::fleet::{Location, LocationLink, LocationSecrets};
use super::outbox::{Backlog, ExportState, SavedSettings};
use super::{Store, Vault};
use crate::Result;
use crate::control::Schedule;
use crate::control::alerts::Silence;
use crate::control::fleet::Fleet;

impl Store {
    pub async fn schedule(&self) -> Result<Schedule> {
        self.control.schedule().await
    }

    pub async fn save_schedule(&self, schedule: &Schedule) -> Result<()> {
        self.control.save_schedule(schedule).await
    }

    pub async fn record_change(&self, actor: &str, action: &str, detail: &str) -> Result<()> {
        self.control.by(actor).log_work(action, detail).await
    }

    pub async fn changes(&self, before_id: Option<i64>, limit: u32) -> Result<Vec<Change>> {
        self.control.changes(before_id, limit).await
    }

    pub async fn users(&self) -> Result<Vec<User>> {
        self.control.users().await
    }

    pub async fn tokens(&self) -> Result<Vec<Token>> {
        self.control.tokens().await
    }

    pub async fn alerts_judged_until(&self) -> Result<Option<i64>> {
        self.control.alerts_judged_until().await
    }

    pub async fn silences(&self, now: i64) -> Result<Vec<Silence>> {
        self.control.silences(now).await
    }

    pub async fn record_event(&self, event: &NewEvent, at: i64) -> Result<()> {
        self.control.record_event(event, at).await
    }

    pub async fn events(&self, filter: &EventFilter, limit: u32) -> Result<Vec<Event>> {
        self.control.events(filter, limit).await
    }

    pub async fn events_after(&self, id: i64, limit: u32) -> Result<Vec<Event>> {
        self.control.events_after(id, limit).await
    }

    pub async fn exchanges(&self) -> Result<Vec<Exchange>> {
        self.control.exchanges().await
    }

    pub async fn location_exchanges(&self) -> Result<BTreeMap<String, BTreeSet<u32>>> {
        self.control.location_exchanges().await
    }

    pub async fn peers(&self) -> Result<BTreeSet<u32>> {
        self.control.peers().await
    }

    pub async fn put_location(
        &self,
        name: &str,
        link: &LocationLink,
        secrets: &LocationSecrets,
    ) -> Result<Location> {
        self.control.put_location(name, link, secrets).await
    }

    pub async fn retire_location(&self, id: u16) -> Result<()> {
        self.control.retire_location(id).await
    }

    pub async fn location(&self, id: u16) -> Result<Option<Location>> {
        self.control.location(id).await
    }

    pub async fn location_revisions(&self) -> Result<BTreeMap<u16, i64>> {
        self.control.location_revisions().await
    }

    pub async fn fleet(&self) -> Result<Fleet> {
        self.control.fleet().await
    }

    pub fn vault(&self) -> &Vault {
        self.control.vault()
    }

    pub async fn export_state(&self) -> Result<ExportState> {
        self.control.export_state().await
    }

    pub async fn backlog(&self) -> Result<Backlog> {
        self.control.backlog().await
    }

    pub async fn export_settings<T: DeserializeOwned + Default>(&self) -> Result<SavedSettings<T>> {
        self.control.export_settings().await
    }

    pub async fn save_export_settings<T: Serialize + Sync>(
        &self,
        saved: &SavedSettings<T>,
        max_bytes: u64,
    ) -> Result<()> {
        self.control.save_export_settings(saved, max_bytes, None).await
    }

    pub async fn set_outbox_room(&self, bytes: u64) -> Result<()> {
        self.control.set_outbox_room(bytes).await
    }

    pub async fn wake_exporter(&self) -> Result<()> {
        self.control.wake_exporter().await
    }

    pub async fn save_export_problem(&self, problem: Option<&str>, revision: i64, now: i64) -> Result<()> {
        self.control.save_export_problem(problem, revision, now).await
    }

    pub async fn setting<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.control.setting(name).await
    }

    pub async fn save_setting(&self, name: &str, value: &(impl Serialize + Sync)) -> Result<()> {
        self.control.save_setting(name, value).await
    }
}
