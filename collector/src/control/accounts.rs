//! Users, API tokens and sessions.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::SqliteConnection;
use utoipa::ToSchema;

use super::Control;
use super::changes::Subject;
use crate::{Error, Result, time};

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

/// Someone who signs in with a password.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct User {
    pub name: String,
    pub role: Role,
    pub created: DateTime<Utc>,
}

/// An API token, without its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub created: DateTime<Utc>,
    pub created_by: String,
    /// To within ten minutes.
    pub last_used: Option<DateTime<Utc>>,
}

#[derive(Clone, PartialEq, Eq, sqlx::FromRow)]
pub(crate) struct Account {
    pub name: String,
    pub role: Role,
    pub password_hash: String,
}

/// Whose a session is.
#[derive(Debug, sqlx::FromRow)]
pub(crate) struct Session {
    pub user: Option<String>,
    pub role: Option<Role>,
    pub link_digest: Option<Vec<u8>>,
}

impl Control {
    pub async fn users(&self) -> Result<Vec<User>> {
        let query = sqlx::query_as("SELECT name, role, created FROM users ORDER BY name");
        let user = |(name, role, created)| User { name, role, created: time::date_time(created) };
        Ok(query.fetch_all(&self.database.readers).await?.into_iter().map(user).collect())
    }

    pub async fn account(&self, name: &str) -> Result<Option<Account>> {
        let query = sqlx::query_as("SELECT name, role, password_hash FROM users WHERE name = ?").bind(name);
        Ok(query.fetch_optional(&self.database.readers).await?)
    }

    /// Adds a user, or replaces one who is still as `before`. A new password ends that user's sessions.
    pub async fn put_account(&self, before: Option<&Account>, account: &Account) -> Result<()> {
        let Account { name, role, password_hash } = account;
        let mut change = self.begin_change(Subject::Users).await?;
        // Hashing takes long enough for the user to be removed or demoted meanwhile, which must stand.
        let query = sqlx::query_as("SELECT role, password_hash FROM users WHERE name = ?").bind(name);
        let stored: Option<(Role, String)> = query.fetch_optional(change.connection()).await?;
        if stored != before.map(|before| (before.role, before.password_hash.clone())) {
            return Err(Error::Conflict(format!(
                "user {name} was changed meanwhile; look again, and try again"
            )));
        }
        if *role != Role::Administrator {
            keep_an_administrator(change.connection(), name).await?;
        }
        let sql = "DELETE FROM sessions WHERE user IN (SELECT name FROM users WHERE name = ? AND password_hash != ?)";
        sqlx::query(sql).bind(name).bind(password_hash).execute(change.connection()).await?;
        let sql = "INSERT INTO users (name, role, password_hash, created) VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET role = ?2, password_hash = ?3";
        sqlx::query(sql)
            .bind(name)
            .bind(role)
            .bind(password_hash)
            .bind(time::now())
            .execute(change.connection())
            .await?;
        let Some(before) = before else {
            return change.commit("user_added", [format!("{name}, {role}")]).await;
        };
        if before.role != *role {
            change.log("role_changed", &format!("{name}, now {role}")).await?;
        }
        change.commit("password_changed", (before.password_hash != *password_hash).then_some(name)).await
    }

    /// Tells whether there was such a user.
    pub async fn remove_account(&self, name: &str) -> Result<bool> {
        let mut change = self.begin_change(Subject::Users).await?;
        keep_an_administrator(change.connection(), name).await?;
        let done =
            sqlx::query("DELETE FROM users WHERE name = ?").bind(name).execute(change.connection()).await?;
        let existed = done.rows_affected() > 0;
        change.commit("user_removed", existed.then_some(name)).await.map(|()| existed)
    }

    pub async fn tokens(&self) -> Result<Vec<Token>> {
        let query =
            sqlx::query_as("SELECT name, role, created, created_by, last_used FROM tokens ORDER BY name");
        Ok(query.fetch_all(&self.database.readers).await?.into_iter().map(token).collect())
    }

    pub async fn token(&self, digest: &[u8]) -> Result<Option<Token>> {
        let sql = "SELECT name, role, created, created_by, last_used FROM tokens WHERE digest = ?";
        Ok(sqlx::query_as(sql).bind(digest).fetch_optional(&self.database.readers).await?.map(token))
    }

    /// Tells whether the name was free.
    pub async fn add_token(&self, name: &str, role: Role, digest: &[u8], actor: &str) -> Result<bool> {
        let mut change = self.begin_change(Subject::Tokens).await?;
        let sql =
            "INSERT OR IGNORE INTO tokens (name, role, digest, created, created_by) VALUES (?, ?, ?, ?, ?)";
        let query = sqlx::query(sql).bind(name).bind(role).bind(digest).bind(time::now()).bind(actor);
        let added = query.execute(change.connection()).await?.rows_affected() > 0;
        change.commit("token_created", added.then(|| format!("{name}, {role}"))).await.map(|()| added)
    }

    pub async fn note_token_use(&self, name: &str) -> Result<()> {
        let query =
            sqlx::query("UPDATE tokens SET last_used = ? WHERE name = ?").bind(time::now()).bind(name);
        query.execute(&self.database.writer).await?;
        Ok(())
    }

    /// Tells whether there was such a token.
    pub async fn remove_token(&self, name: &str) -> Result<bool> {
        let mut change = self.begin_change(Subject::Tokens).await?;
        let query = sqlx::query("DELETE FROM tokens WHERE name = ?").bind(name);
        let existed = query.execute(change.connection()).await?.rows_affected() > 0;
        change.commit("token_revoked", existed.then_some(name)).await.map(|()| existed)
    }

    pub async fn add_session(
        &self,
        digest: &[u8],
        user: Option<&str>,
        link_digest: Option<&[u8]>,
        expires: i64,
    ) -> Result<()> {
        let mut transaction = self.database.write().await?;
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

    pub async fn session(&self, digest: &[u8], now: i64) -> Result<Option<Session>> {
        let sql = "SELECT name AS user, role, link_digest FROM sessions LEFT JOIN users ON name = user
                   WHERE digest = ? AND expires > ?";
        Ok(sqlx::query_as(sql).bind(digest).bind(now).fetch_optional(&self.database.readers).await?)
    }

    pub async fn remove_session(&self, digest: &[u8]) -> Result<()> {
        sqlx::query("DELETE FROM sessions WHERE digest = ?")
            .bind(digest)
            .execute(&self.database.writer)
            .await?;
        Ok(())
    }
}

fn token((name, role, created, created_by, last_used): (String, Role, i64, String, Option<i64>)) -> Token {
    Token {
        name,
        role,
        created: time::date_time(created),
        created_by,
        last_used: last_used.map(time::date_time),
    }
}

/// Refuses if this user is the only administrator.
async fn keep_an_administrator(connection: &mut SqliteConnection, leaving: &str) -> Result<()> {
    let sql = "SELECT count(*) = 1 AND max(name = ?) FROM users WHERE role = ?";
    if sqlx::query_scalar(sql).bind(leaving).bind(Role::Administrator).fetch_one(connection).await? {
        return Err(Error::Conflict(format!("{leaving} is the only administrator; add another first")));
    }
    Ok(())
}
