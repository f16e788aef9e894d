//! What stored traffic takes on disk, and what a larger fleet's would take at the default retention.

use std::path::Path;

use catchment_collector::store::{DATABASE_FILE, Retention};
use catchment_collector::time::{self, DAY_S, MINUTE_S};
use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;

use crate::fleet::Shape;

const PLANNED_SERVERS: f64 = 100.0;
/// `rollup` 6 and 7 name clients, and 11 has the samples.
const KINDS: &str = "
    SELECT CASE WHEN rollup = 11 AND level < 2 THEN 'samples by the minute'
                WHEN rollup = 11 THEN 'samples by the hour and day'
                WHEN rollup IN (6, 7) AND level < 2 THEN 'clients by the minute'
                WHEN rollup IN (6, 7) THEN 'clients by the hour'
                WHEN level < 2 THEN 'all else by the minute'
                WHEN level = 2 THEN 'all else by the hour'
                ELSE 'all else by the day' END AS kind, sum(bytes), count(DISTINCT start / 86400)
    FROM segment_sizes GROUP BY kind
    UNION ALL SELECT 'windows', sum(bytes), 0 FROM part_sizes
    UNION ALL SELECT 'RTT samples', sum(length(facts)), 0 FROM rtt_samples";

/// Prints the sizes in a data folder that holds `minutes` of a fleet's traffic in `used_bytes`.
pub async fn print(data: &Path, shape: Shape, minutes: i64, used_bytes: u64) -> anyhow::Result<()> {
    let options = SqliteConnectOptions::new().filename(data.join(DATABASE_FILE));
    let kinds: Vec<(String, i64, i64)> =
        sqlx::query_as(KINDS).fetch_all(&mut options.connect().await?).await?;
    let (retention, servers) = (Retention::default(), shape.servers as f64);
    let days = (minutes * MINUTE_S) as f64 / DAY_S as f64;
    let overhead = used_bytes as f64 / kinds.iter().map(|(_, bytes, _)| *bytes as f64).sum::<f64>();
    println!(
        "\n| {minutes} minutes of {servers} servers | MB a day for each | days kept | GB for 100 |\n|---|---|---|---|"
    );
    let (mut total_mb, mut total_gb) = (0.0, 0.0);
    for (kind, bytes, buckets) in kinds {
        // A day goes whole, up to a day after its time is over.
        let kept = 1 + match &*kind {
            "RTT samples" => 0,
            "windows" | "clients by the minute" | "samples by the minute" => retention.window_days,
            "clients by the hour" | "samples by the hour and day" => retention.client_days,
            "all else by the minute" => retention.minute_days,
            "all else by the hour" => retention.hour_days,
            _ => retention.day_days,
        };
        let days = if kind == "all else by the day" { buckets as f64 } else { days };
        let each_mb = bytes as f64 * overhead / days / servers / 1e6;
        // The cap on samples is the whole fleet's.
        let planned = if kind.starts_with("samples") { servers } else { PLANNED_SERVERS };
        let gb = each_mb * planned * f64::from(kept) / 1e3;
        println!("| {kind} | {each_mb:.1} | {kept} | {gb:.1} |");
        (total_mb, total_gb) = (total_mb + each_mb, total_gb + gb);
    }
    let cap_gb = retention.max_disk.as_u64() as f64 / 1e9;
    println!("| all | {total_mb:.1} | | {total_gb:.1} |\n\nThe default max_disk is {cap_gb:.1} GB.");
    Ok(())
}

/// Stores yesterday afresh, for 100 servers at 15 locations. `CATCHMENT_BENCH_DISK` may give other
/// numbers of servers, locations and minutes, such as `30,15,120`.
pub async fn run() -> anyhow::Result<()> {
    let given = std::env::var("CATCHMENT_BENCH_DISK").unwrap_or_else(|_| "100,15,1440".into());
    let numbers = given.split(',').map(str::parse).collect::<Result<Vec<usize>, _>>()?;
    let &[servers, locations, minutes] = &numbers[..] else {
        anyhow::bail!("CATCHMENT_BENCH_DISK must have three numbers: servers, locations and minutes");
    };
    let (shape, start) =
        (Shape { servers, locations, ..crate::day::SHAPE }, time::floor(time::now(), DAY_S) - DAY_S);
    let end = start + minutes as i64 * MINUTE_S;
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("disk");
    if folder.exists() {
        std::fs::remove_dir_all(&folder)?;
    }
    crate::day::fill(&folder, shape, start..end, time::ceil(end, DAY_S) + MINUTE_S).await.map(drop)
}
