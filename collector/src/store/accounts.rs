//! Users, API tokens, sessions, and the log of who changed what.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Store;
use crate::{Result, time};

const MAX_DETAIL_CHARS: usize = 2_000;
const MAX_CHANGES: i64 = 100_000;
const MAX_SESSIONS_PER_USER: i64 = 100;

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
#[sqlx(rename_all = "snake_case")]
pub enum Role {
    /// May change everything
    Administrator,
    /// May look, and change nothing
    #[value(alias = "read_only")]
    ReadOnly,
}

impl std::fmt::Display for Role {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(match self {
            Self::Administrator => "administrator",
            Self::ReadOnly => "read-only",
        })
    }
}

/// An entry in the log of who changed what.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Change {
    /// Rises with each change.
    pub id: i64,
    pub at: DateTime<Utc>,
    /// A user's name, `token NAME`, or `command line (ACCOUNT)`.
    pub actor: String,
    /// A word in snake case, such as `user_added`.
    pub action: String,
    pub detail: String,
}

/// Whose a session is.
#[derive(Debug, sqlx::FromRow)]
pub(crate) struct Session {
    pub user: Option<String>,
    pub role: Option<Role>,
    pub link_digest: Option<Vec<u8>>,
}

impl Store {
    /// Logs a change. `action` is a word in snake case, and `detail` must hold no secret.
    pub async fn record_change(&self, actor: &str, action: &str, detail: &str) -> Result<()> {
        let detail: String = detail.chars().take(MAX_DETAIL_CHARS).collect();
        let mut transaction = self.write().await?;
        let sql = "INSERT INTO changes (at, actor, action, detail) VALUES (?, ?, ?, ?) RETURNING id";
        let query = sqlx::query_scalar(sql).bind(time::now()).bind(actor).bind(action).bind(&detail);
        let id: i64 = query.fetch_one(&mut *transaction).await?;
        let prune = sqlx::query("DELETE FROM changes WHERE id <= ?").bind(id - MAX_CHANGES);
        prune.execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// The changes before the one with this id, or the latest, newest first.
    pub async fn changes(&self, before_id: Option<i64>, limit: u32) -> Result<Vec<Change>> {
        let sql = "SELECT id, at, actor, action, detail FROM changes WHERE id < ? ORDER BY id DESC LIMIT ?";
        let query = sqlx::query_as(sql).bind(before_id.unwrap_or(i64::MAX)).bind(limit);
        let change =
            |(id, at, actor, action, detail)| Change { id, at: time::date_time(at), actor, action, detail };
        Ok(query.fetch_all(&self.readers).await?.into_iter().map(change).collect())
    }

    pub(crate) async fn add_session(
        &self,
        digest: &[u8],
        user: Option<&str>,
        link_digest: Option<&[u8]>,
        expires: i64,
    ) -> Result<()> {
        let mut transaction = self.write().await?;
        let sql = "DELETE FROM sessions WHERE expires <= ? OR digest IN
                   (SELECT digest FROM sessions WHERE user IS ? ORDER BY expires DESC LIMIT -1 OFFSET ?)";
        let prune = sqlx::query(sql).bind(time::now()).bind(user).bind(MAX_SESSIONS_PER_USER - 1);
        prune.execute(&mut *transaction).await?;
        let sql = "INSERT INTO sessions (digest, user, link_digest, expires) VALUES (?, ?, ?, ?)";
        sqlx::query(sql)
            .bind(digest)
            .bind(user)
            .bind(link_digest)
            .bind(expires)
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    pub(crate) async fn session(&self, digest: &[u8], now: i64) -> Result<Option<Session>> {
        let sql = "SELECT name AS user, role, link_digest FROM sessions LEFT JOIN users ON name = user
                   WHERE digest = ? AND expires > ?";
        Ok(sqlx::query_as(sql).bind(digest).bind(now).fetch_optional(&self.readers).await?)
    }

    pub(crate) async fn remove_session(&self, digest: &[u8]) -> Result<()> {
        sqlx::query("DELETE FROM sessions WHERE digest = ?").bind(digest).execute(&self.writer).await?;
        Ok(())
    }
}
