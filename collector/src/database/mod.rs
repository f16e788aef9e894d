//! The database file: opening, upgrading and copying it. `control` and `traffic` have the tables.

pub(crate) mod envelope;
mod vault;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use sqlx::migrate::MigrateError;
use sqlx::sqlite::{
    SqliteArguments, SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{ConnectOptions, Sqlite, SqlitePool, Transaction};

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
        // Only a new file is opened here: closing one in use would drop this process's locks on it.
        if !path.exists() {
            create_private(&path).with_context(cannot_open)?;
        }

        let options = SqliteConnectOptions::new()
            .filename(&path)
            .busy_timeout(Duration::from_secs(30))
            // Rows are blocks of up to megabytes, so few may wait between SQLite and their reader.
            .row_buffer_size(8)
            .disable_statement_logging();
        // A probe that is stopping takes the next cursor as proof that its windows are safe.
        let writing = options
            .clone()
            .page_size(8192)
            .auto_vacuum(SqliteAutoVacuum::Incremental)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", "67108864");
        let pool = |connections| {
            let patient = SqlitePoolOptions::new().acquire_timeout(Duration::from_secs(120));
            patient.max_connections(connections).test_before_acquire(false)
        };
        let flat = |error| anyhow!("{}: {error}", cannot_open());
        let writer = pool(1).connect_with(writing).await.map_err(flat)?;
        sqlx::migrate!().run(&writer).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => {
                anyhow!("{} was written by a later release; upgrade, or restore a backup", path.display())
            }
            other => anyhow!("cannot upgrade {}: {other}", path.display()),
        })?;
        let reading = options.read_only(true);
        let readers = pool(8).connect_with(reading.clone()).await.map_err(flat)?;
        let snapshots = pool(32).connect_lazy_with(reading);

        let key_file = key_file.map_or_else(|| folder.join(KEY_FILE), PathBuf::from);
        let vault = Arc::new(open_vault(&writer, &key_file).await?);
        Ok(Self { writer, readers, snapshots, vault })
    }

    /// Refuses a key that is there and cannot be used. A missing one is made if nothing needs the old.
    pub fn check_key(path: &Path) -> anyhow::Result<()> {
        if path.try_exists().unwrap_or(true) {
            Vault::open(path, false)?;
        }
        Ok(())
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
        let folder = std::path::absolute(target).map_err(cannot_write)?.with_file_name("");
        let copy = tempfile::NamedTempFile::new_in(folder).map_err(cannot_write)?;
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

fn create_private(path: &Path) -> std::io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

async fn open_vault(writer: &SqlitePool, key_file: &Path) -> anyhow::Result<Vault> {
    let mut transaction = writer.begin_with("BEGIN IMMEDIATE").await?;
    let query = sqlx::query_scalar("SELECT value FROM settings WHERE name = ?").bind(KEY_CHECK);
    let known: Option<String> = query.fetch_optional(&mut *transaction).await?;
    let vault = Vault::open(key_file, known.is_none())?;
    let check = format!("\"{}\"", hex::encode(vault.derive(KEY_CHECK)));
    match known {
        Some(known) if known == check => {}
        Some(_) => {
            anyhow::bail!("{} is not the key of this database; restore the right one", key_file.display())
        }
        None => {
            let sql = "INSERT INTO settings (name, value) VALUES (?, ?)";
            sqlx::query(sql).bind(KEY_CHECK).bind(check).execute(&mut *transaction).await?;
        }
    }
    transaction.commit().await?;
    Ok(vault)
}

/// Ids as a JSON array, to bind to `IN (SELECT value FROM json_each(?))`.
pub(crate) fn id_list(ids: &[i64]) -> String {
    format!("{ids:?}")
}
