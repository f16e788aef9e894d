//! Receivers, and the notifications that wait for each.

use sqlx::Row;

use super::{Alert, ReceiverSettings, from_json, to_json};
use crate::Result;
use crate::control::Control;

/// What the receivers have been told of an alert. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[repr(i32)]
pub(crate) enum Told {
    Nothing = 0,
    Firing = 1,
    All = 2,
}

pub(crate) struct StoredReceiver {
    pub id: i64,
    pub name: String,
    revision: i64,
    pub settings: ReceiverSettings,
    pub queued: u64,
    pub delivered_at: Option<i64>,
    pub error: Option<String>,
    /// Failed attempts in a row.
    pub failures: u32,
    pub retry_at: i64,
}

fn vault_context(name: &str) -> String {
    format!("receiver {name}")
}

impl Control {
    pub async fn receivers(&self) -> Result<Vec<StoredReceiver>> {
        let sql = "SELECT *, (SELECT count(*) FROM notifications WHERE receiver = receivers.id) AS queued
                   FROM receivers ORDER BY name";
        let rows = sqlx::query(sql).fetch_all(&self.database.readers).await?;
        let receivers = rows.iter().map(|row| {
            let name: String = row.try_get("name")?;
            Ok(StoredReceiver {
                id: row.try_get("id")?,
                revision: row.try_get("revision")?,
                settings: self.database.vault.unseal(&vault_context(&name), row.try_get("settings")?)?,
                queued: row.try_get("queued")?,
                delivered_at: row.try_get("delivered_at")?,
                error: row.try_get("error")?,
                failures: row.try_get("failures")?,
                retry_at: row.try_get("retry_at")?,
                name,
            })
        });
        receivers.collect()
    }

    pub async fn save_receiver(&self, name: &str, settings: &ReceiverSettings) -> Result<()> {
        let sql = "INSERT INTO receivers (name, min_severity, settings) VALUES (?1, ?2, ?3)
                   ON CONFLICT DO UPDATE SET
                   min_severity = ?2, settings = ?3, revision = revision + 1, error = NULL, failures = 0, retry_at = 0";
        let query = sqlx::query(sql).bind(name).bind(settings.min_severity as u8);
        query
            .bind(self.database.vault.seal(&vault_context(name), settings)?)
            .execute(&self.database.writer)
            .await?;
        Ok(())
    }

    pub async fn delete_receiver(&self, name: &str) -> Result<bool> {
        let query = sqlx::query("DELETE FROM receivers WHERE name = ?").bind(name);
        Ok(query.execute(&self.database.writer).await?.rows_affected() > 0)
    }

    pub async fn note_delivery(&self, receiver: i64, now: i64) -> Result<()> {
        let sql =
            "UPDATE receivers SET delivered_at = ?, error = NULL, failures = 0, retry_at = 0 WHERE id = ?";
        sqlx::query(sql).bind(now).bind(receiver).execute(&self.database.writer).await?;
        Ok(())
    }

    pub async fn note_failure(&self, receiver: &StoredReceiver, error: &str, retry_at: i64) -> Result<()> {
        let sql = "UPDATE receivers SET error = ?, failures = failures + 1, retry_at = ? WHERE id = ? AND revision = ?";
        let query = sqlx::query(sql).bind(error).bind(retry_at).bind(receiver.id).bind(receiver.revision);
        query.execute(&self.database.writer).await?;
        Ok(())
    }

    /// The alerts whose present status the receivers have not been told, oldest first.
    pub async fn untold_alerts(&self) -> Result<Vec<(Alert, Told)>> {
        let sql = "SELECT body, told FROM alerts WHERE told < 2 AND (told = 0 OR resolved_at IS NOT NULL) ORDER BY id";
        let rows: Vec<(String, Told)> = sqlx::query_as(sql).fetch_all(&self.database.readers).await?;
        rows.into_iter().map(|(body, told)| Ok((from_json(&body)?, told))).collect()
    }

    /// Queues these states of an alert for each receiver that wants it, and notes that, all or nothing.
    pub async fn tell(&self, id: i64, told: Told, messages: &[Alert], now: i64) -> Result<()> {
        let mut transaction = self.database.write().await?;
        for alert in messages {
            let sql = "INSERT INTO notifications (receiver, queued_at, body)
                       SELECT id, ?, ? FROM receivers WHERE min_severity <= ?";
            let query = sqlx::query(sql).bind(now).bind(to_json(alert)?).bind(alert.severity as u8);
            query.execute(&mut *transaction).await?;
        }
        sqlx::query("UPDATE alerts SET told = ? WHERE id = ?")
            .bind(told)
            .bind(id)
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    pub async fn queued_notifications(&self) -> Result<i64> {
        Ok(sqlx::query_scalar("SELECT count(*) FROM notifications").fetch_one(&self.database.readers).await?)
    }

    pub async fn next_notification(&self, receiver: i64) -> Result<Option<(i64, Alert)>> {
        let sql = "SELECT id, body FROM notifications WHERE receiver = ? ORDER BY id LIMIT 1";
        let row: Option<(i64, String)> =
            sqlx::query_as(sql).bind(receiver).fetch_optional(&self.database.readers).await?;
        row.map(|(id, body)| Ok((id, from_json(&body)?))).transpose()
    }

    pub async fn delete_notification(&self, id: i64) -> Result<()> {
        sqlx::query("DELETE FROM notifications WHERE id = ?").bind(id).execute(&self.database.writer).await?;
        Ok(())
    }

    pub async fn delete_notifications_before(&self, receiver: i64, before: i64) -> Result<u64> {
        let query = sqlx::query("DELETE FROM notifications WHERE receiver = ? AND queued_at < ?");
        Ok(query.bind(receiver).bind(before).execute(&self.database.writer).await?.rows_affected())
    }
}
