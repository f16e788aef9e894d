//! The database file: opening, upgrading and copying it. `control` and `traffic` have the tables.

pub(crate) mod envelope;
mod vault;
pub(crate) mod verify;

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use sqlx::migrate::MigrateError;
use sqlx::sqlite::{
    SqliteArguments, SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, Sqlite, SqliteConnection, SqlitePool, Transaction};
use tempfile::NamedTempFile;

pub use vault::Vault;

use crate::{Error, Result};

pub const DATABASE_FILE: &str = "catchment.db";
pub const KEY_FILE: &str = "secret.key";

const KEY_CHECK: &str = "key_check";

pub(crate) type Query<'a> = sqlx::query::Query<'a, Sqlite, SqliteArguments>;

/// A handle that is cheap to clone. Commands may open the database while a collector runs.
#[derive(Clone)]
pub(crate) struct Database {
    /// One connection, so that writers queue here and not inside SQLite.
    pub writer: SqlitePool,
    /// For short reads.
    pub readers: SqlitePool,
    /// For reads that hold a transaction open. They never make a short read wait.
    pub snapshots: SqlitePool,
    pub vault: Arc<Vault>,
}

impl Database {
    /// Opens the database in `folder`, making or upgrading it as needed. The key is `secret.key` in the
    /// same folder unless `key_file` names another.
    pub async fn open(folder: &Path, key_file: Option<&Path>) -> anyhow::Result<Self> {
        let path = folder.join(DATABASE_FILE);
        let cannot_open = || format!("cannot open {}; check --data and who may write there", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(cannot_open)?;
        if !path.exists() && create(&path).await.with_context(cannot_open)? {
            tracing::info!("created a new, empty database, {}", path.display());
        }
        verify::before_opening(&path)?;
        let pool = |connections| {
            let patient = SqlitePoolOptions::new().acquire_timeout(Duration::from_secs(120));
            patient.max_connections(connections).test_before_acquire(false)
        };
        let flat =
            |error| verify::damage(&path, &error).unwrap_or_else(|| anyhow!("{}: {error}", cannot_open()));
        let writer = pool(1).connect_with(writing(&path)).await.map_err(flat)?;
        verify::length(&mut *writer.acquire().await.map_err(flat)?, &path).await?;
        sqlx::migrate!().run(&writer).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => {
                anyhow!("{} was written by a later release; upgrade, or restore a backup", path.display())
            }
            other => anyhow!("cannot upgrade {}: {other}", path.display()),
        })?;
        let reading = options(&path).read_only(true);
        let readers = pool(8).connect_with(reading.clone()).await.map_err(flat)?;
        let snapshots = pool(32).connect_lazy_with(reading);

        let vault = Arc::new(open_vault(&writer, &key_path(folder, key_file)).await?);
        Ok(Self { writer, readers, snapshots, vault })
    }

    /// Waits for work in progress, and folds the write-ahead log into the database.
    pub async fn close(&self) {
        self.snapshots.close().await;
        self.readers.close().await;
        self.writer.close().await;
    }

    /// The bytes of the database that hold data.
    pub async fn used_bytes(&self) -> Result<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size
                   FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(sqlx::query_scalar(sql).fetch_one(&self.readers).await?)
    }

    /// Writes a consistent copy of the database to a new file, while collection goes on.
    pub async fn backup(&self, target: &Path) -> Result<()> {
        let refuse = |message: String| Error::invalid("file", message);
        if target.exists() {
            return Err(refuse(format!("{} exists already; name a new file", target.display())));
        }
        let cannot_write =
            |error: std::io::Error| refuse(format!("cannot write {}: {error}", target.display()));
        let copy = beside(target).map_err(cannot_write)?;
        sqlx::query("VACUUM INTO ?").bind(copy.path().to_string_lossy()).execute(&self.readers).await?;
        copy.as_file().sync_all().map_err(cannot_write)?;
        copy.persist_noclobber(target).map_err(|failure| cannot_write(failure.error))?;
        Ok(())
    }

    /// A transaction that takes the write lock at once, so that it cannot fail for it halfway.
    pub async fn write(&self) -> Result<Transaction<'static, Sqlite>> {
        Ok(self.writer.begin_with("BEGIN IMMEDIATE").await?)
    }
}

fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(Duration::from_secs(30))
        // Rows are blocks of up to megabytes, so few may wait between SQLite and their reader.
        .row_buffer_size(8)
        .disable_statement_logging()
}

fn writing(path: &Path) -> SqliteConnectOptions {
    options(path)
        // Each block leaves a quarter of a page empty, on average. A database keeps the size that it began with.
        .page_size(4096)
        .auto_vacuum(SqliteAutoVacuum::Incremental)
        .journal_mode(SqliteJournalMode::Wal)
        // A probe that is stopping takes the next cursor as proof that its windows are safe.
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "67108864")
}

/// Makes an empty database, unless another process is first. It gets its name only once it has a header,
/// so a file of no length is never a new one.
async fn create(path: &Path) -> anyhow::Result<bool> {
    let new = beside(path)?.into_temp_path();
    writing(&new).connect().await?.close().await?;
    match new.persist_noclobber(path) {
        Err(failure) if failure.error.kind() == std::io::ErrorKind::AlreadyExists => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

/// A private, temporary file in the same folder.
fn beside(path: &Path) -> std::io::Result<NamedTempFile> {
    NamedTempFile::new_in(std::path::absolute(path)?.with_file_name(""))
}

async fn open_vault(writer: &SqlitePool, key_file: &Path) -> anyhow::Result<Vault> {
    let mut transaction = writer.begin_with("BEGIN IMMEDIATE").await?;
    let known = stored_key_check(&mut transaction).await?;
    let vault = vault_for(key_file, known.as_deref())?;
    if known.is_none() {
        let sql = "INSERT INTO settings (name, value) VALUES (?, ?)";
        sqlx::query(sql).bind(KEY_CHECK).bind(key_check(&vault)).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(vault)
}

async fn stored_key_check(connection: &mut SqliteConnection) -> sqlx::Result<Option<String>> {
    let query = sqlx::query_scalar("SELECT value FROM settings WHERE name = ?").bind(KEY_CHECK);
    query.fetch_optional(connection).await
}

fn key_check(vault: &Vault) -> String {
    format!("\"{}\"", hex::encode(vault.derive(KEY_CHECK)))
}

/// The key that a database is `known` by. If it is known by none yet, a missing key is made.
fn vault_for(key_file: &Path, known: Option<&str>) -> anyhow::Result<Vault> {
    let vault = Vault::open(key_file, known.is_none())?;
    if known.is_some_and(|known| known != key_check(&vault)) {
        anyhow::bail!("{} is not the key of this database; restore the right one", key_file.display());
    }
    Ok(vault)
}

fn key_path(folder: &Path, key_file: Option<&Path>) -> PathBuf {
    key_file.map_or_else(|| folder.join(KEY_FILE), PathBuf::from)
}

/// Ids as a JSON array, to bind to `IN (SELECT value FROM json_each(?))`.
pub(crate) fn id_list(ids: &[i64]) -> String {
    format!("{ids:?}")
}
