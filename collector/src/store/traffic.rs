//! The public methods that forward to `traffic`, and to the database as a whole.

use std::collections::HashMap;
use std::path::Path;

use bytesize::ByteSize;
use catchment_protocol::window::ClientSketch;

use super::outbox::{Entry, Receipt, SetAside};
use super::part::EncodedPart;
use super::span::Day;
use super::{Catalog, Retention, Store};
use crate::Result;

impl Store {
    pub async fn used_bytes(&self) -> Result<u64> {
        self.database.used_bytes().await
    }

    pub async fn backup(&self, target: &Path) -> Result<()> {
        self.database.backup(target).await
    }

    pub async fn catalog(&self) -> Result<Catalog> {
        self.traffic.catalog().await
    }

    pub async fn as_names(&self, asns: &[i64]) -> Result<HashMap<i64, String>> {
        self.traffic.as_names(asns).await
    }

    pub async fn client_sketch(&self, day: i64) -> Result<Option<ClientSketch>> {
        Ok(self.traffic.clients_of_day(day).await??)
    }

    pub async fn outbox_front(&self, rows: usize, skipped_days: &[i64]) -> Result<Vec<Entry>> {
        self.traffic.outbox_front(rows, skipped_days).await
    }

    pub async fn acknowledge(&self, receipt: &Receipt, now: i64) -> Result<()> {
        self.traffic.acknowledge(receipt, now).await
    }

    pub async fn enqueue_again(&self, from: i64, to: i64, now: i64) -> Result<u64> {
        let mut transaction = self.database.write().await?;
        let parts = self.traffic.enqueue_again(&mut transaction, from, to, now).await?;
        transaction.commit().await?;
        Ok(parts)
    }

    pub async fn first_day_without_parts(&self, from: i64, to: i64) -> Result<Option<i64>> {
        self.traffic.first_day_without_parts(from, to).await
    }

    pub async fn set_aside(&self, limit: u32) -> Result<Vec<SetAside>> {
        self.traffic.set_aside(limit).await
    }

    pub async fn exported_days(&self) -> Result<HashMap<i64, i64>> {
        self.traffic.exported_days().await
    }

    pub async fn part_ids(&self, from: i64, to: i64) -> Result<Vec<i64>> {
        self.traffic.part_ids(from, to).await
    }

    pub async fn part(&self, id: i64) -> Result<Option<EncodedPart>> {
        self.traffic.part(id).await
    }

    pub async fn delete_aged(&self, retention: &Retention, now: i64) -> Result<()> {
        self.traffic.delete_aged(retention, None, now).await
    }

    pub async fn enforce_cap(&self, cap: ByteSize, now: i64) -> Result<()> {
        self.traffic.enforce_cap(cap, None, now).await
    }

    pub async fn roll_up(&self, now: i64) -> Result<()> {
        self.traffic.roll_up(now).await
    }

    pub async fn days(&self) -> Result<Vec<Day>> {
        self.traffic.days().await
    }

    pub async fn extent(&self) -> Result<Option<(i64, i64)>> {
        self.traffic.extent().await
    }
}
