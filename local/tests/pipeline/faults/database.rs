//! The database of a running collector, as a bad disk reaches it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use rand::Rng;
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};
use sqlx::{AssertSqlSafe, Connection};
use tokio::runtime::Runtime;

/// How a zstd frame, and so every block, begins.
const BLOCK_START: &str = "x'28b52ffd'";
/// Bits are flipped in the newest blocks, which still have work ahead of them.
const NEWEST: u32 = 20;

pub struct Database {
    runtime: Runtime,
    connection: SqliteConnection,
    /// The columns that it has damaged, as `table.column`.
    pub flipped: BTreeSet<String>,
}

impl Database {
    pub fn open(data: &Path) -> Self {
        let runtime = Runtime::new().unwrap();
        let options = SqliteConnectOptions::new().filename(data.join("catchment.db"));
        let options = options.busy_timeout(Duration::from_secs(60));
        let connection = runtime.block_on(SqliteConnection::connect_with(&options)).unwrap();
        Self { runtime, connection, flipped: BTreeSet::new() }
    }

    /// Flips one bit in one block of each kind. The kinds are found in the database, so a new one is not missed.
    pub fn flip_bits(&mut self, random: &mut impl Rng) {
        const COLUMNS: &str = "SELECT t.name, c.name FROM pragma_table_list t, pragma_table_info(t.name) c \
            WHERE t.schema = 'main' AND NOT t.wr AND c.type = 'BLOB' AND t.name != 'damaged_blocks' ORDER BY 1, 2";
        let work = async {
            let mut disk = self.connection.begin_with("BEGIN IMMEDIATE").await?;
            let columns: Vec<(String, String)> = sqlx::query_as(COLUMNS).fetch_all(&mut *disk).await?;
            for (table, column) in columns {
                let sql = format!(
                    "SELECT rowid, {column} FROM {table} WHERE substr({column}, 1, 4) = {BLOCK_START} \
                     ORDER BY rowid DESC LIMIT {NEWEST}"
                );
                let mut blocks: Vec<(i64, Vec<u8>)> =
                    sqlx::query_as(AssertSqlSafe(sql)).fetch_all(&mut *disk).await?;
                // Both are drawn in any case, so that a seed deals the same faults whatever is stored.
                let (choice, bit) = (random.random::<u32>() as usize, random.random::<u32>() as usize);
                if blocks.is_empty() {
                    continue;
                }
                let (row, mut block) = blocks.swap_remove(choice % blocks.len());
                let position = bit / 8 % block.len();
                block[position] ^= 1 << (bit % 8);
                let sql = format!("UPDATE {table} SET {column} = $1 WHERE rowid = $2");
                sqlx::query(AssertSqlSafe(sql)).bind(block).bind(row).execute(&mut *disk).await?;
                self.flipped.insert(format!("{table}.{column}"));
            }
            disk.commit().await
        };
        self.runtime.block_on(work).unwrap();
    }

    /// For each server, the boot id of its probe and the newest window taken from it.
    pub fn progress(&mut self) -> BTreeMap<String, (Vec<u8>, i64)> {
        let rows = sqlx::query_as(
            "SELECT name, boot_id, last_sequence FROM servers JOIN runs USING (boot_id) WHERE server = id",
        );
        let rows = self.runtime.block_on(rows.fetch_all(&mut self.connection)).unwrap();
        rows.into_iter().map(|(name, boot_id, sequence)| (name, (boot_id, sequence))).collect()
    }

    pub fn has_windows_to_roll_up(&mut self) -> bool {
        let any = sqlx::query_scalar("SELECT EXISTS (SELECT 1 FROM parts WHERE pending = 1)");
        self.runtime.block_on(any.fetch_one(&mut self.connection)).unwrap()
    }
}
