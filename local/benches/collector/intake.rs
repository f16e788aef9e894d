//! What a minute of the fleet costs the collector.
//!
//! The minutes lie in the past, so each is at once added to every level of the rollups. In service the
//! higher levels are written once for many minutes, which costs less.

use std::time::Instant;

use anyhow::ensure;
use catchment_collector::time::{self, DAY_S, MINUTE_S};
use tokio::task::block_in_place;

use crate::fleet::{Fleet, Minute, Shape};
use crate::service::{Service, cpu_s, scratch};

const USUAL: Shape = Shape { locations: 15, servers: 100, flooded: false };
const MINUTES: u64 = 3;

/// The yardstick: decompressing the same pages and parsing them as generic JSON, and nothing more.
fn parsing_cpu_s(minute: &Minute) -> anyhow::Result<f64> {
    let before_s = cpu_s("thread-self")?;
    for page in minute.pages.iter().flatten() {
        serde_json::from_slice::<serde_json::Value>(&zstd::decode_all(&page[..])?)?;
    }
    Ok(cpu_s("thread-self")? - before_s)
}

/// Prints a row, and returns the CPU-seconds for a minute.
async fn measure(shape: Shape) -> anyhow::Result<f64> {
    let folder = scratch()?;
    let fleet = Fleet::start(shape, folder.path())?;
    let service = Service::start(folder.path(), &fleet.description).await?;
    service.wait_until_idle().await?;
    let (mut collector_s, mut parsing_s, mut longest_s, mut queries, mut rows) = (0.0, 0.0, 0f64, 0, 0);
    let first = time::floor(time::now(), DAY_S) - DAY_S;
    for sequence in 1..=MINUTES {
        let minute = block_in_place(|| fleet.prepare(first + sequence as i64 * MINUTE_S, sequence));
        parsing_s += block_in_place(|| parsing_cpu_s(&minute))?;
        let (before_s, released) = (service.cpu_s()?, Instant::now());
        fleet.release(&minute);
        longest_s = longest_s.max((service.wait_until_idle().await? - released).as_secs_f64());
        collector_s += service.cpu_s()? - before_s;
        (queries, rows) = (queries + minute.queries, minute.rows);
        ensure!(service.queries("").await? == queries, "the stored total is not what was sent");
    }
    let (name, per_minute_s) =
        (if shape.flooded { "flooded" } else { "usual" }, collector_s / MINUTES as f64);
    let (ratio, peak_mib) = (collector_s / parsing_s, service.peak_mib()?);
    println!(
        "| {} {name} | {rows} | {per_minute_s:.2} | {ratio:.1}× | {longest_s:.0} | {peak_mib:.0} |",
        shape.servers
    );
    Ok(per_minute_s)
}

fn print_heading() {
    println!(
        "\n| servers | rows a minute | CPU-s a minute | over parsing alone | done within, s | peak MiB |"
    );
    println!("|---|---|---|---|---|---|");
}

pub async fn scale() -> anyhow::Result<()> {
    print_heading();
    let usual_s = measure(USUAL).await?;
    let tenfold_s = measure(Shape { servers: 10 * USUAL.servers, ..USUAL }).await?;
    println!("\nTen times the servers cost {:.1} times the CPU.", tenfold_s / usual_s);
    Ok(())
}

pub async fn flood() -> anyhow::Result<()> {
    print_heading();
    measure(Shape { flooded: true, ..USUAL }).await.map(drop)
}
