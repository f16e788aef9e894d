//! `catchment replay`: capture files through the whole pipeline.

use std::io::{IsTerminal, Write, stderr};
use std::path::PathBuf;
use std::time::Duration;

use catchment_collector::time::rfc3339;
use catchment_collector::web::Site;
use catchment_collector::{Collector, query};
use catchment_probe::{Probe, Replay};
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::window::MAX_ROWS;
use catchment_protocol::zone::Zones;

use crate::pipeline::{Options, say};

const NAME: &str = "replay";

#[derive(clap::Args)]
pub struct Arguments {
    /// pcap or pcapng, plain or compressed by gzip, xz or zstd, in the order of their times
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Count traffic to these addresses apart; may be repeated
    #[arg(long, value_name = "NAME=ADDR[,ADDR]")]
    anycast: Vec<String>,
    /// Count queries for names in this zone apart; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    zone: Vec<String>,
    #[command(flatten)]
    options: Options,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (anycasts, zones) = (Anycasts::from_arguments(&arguments.anycast)?, Zones::parse(&arguments.zone)?);
    let mut setup = arguments.options.setup()?;
    // Folding keeps a fleet's collector in pace with the clock. A replay can take its time.
    setup.settings.storage.max_rows_per_window = MAX_ROWS;
    let mut pipeline = setup.open(Site { open_on_all_data: true, ..Site::default() }, anycasts).await?;
    pipeline.count_zones(zones).await?;
    let (probe, replay) = Probe::replay(pipeline.probe_config(NAME), &arguments.files)?;
    pipeline.add_stack(NAME, vec![(NAME, probe)]).await?;
    let collector = pipeline.collector.clone();
    pipeline.run(follow(&replay, &collector)).await
}

async fn follow(replay: &Replay, collector: &Collector) -> anyhow::Result<()> {
    let warnings = tokio::select! {
        outcome = replay.acknowledged() => outcome,
        never = show_progress(replay) => never,
    };
    if stderr().is_terminal() {
        let _ = writeln!(stderr());
    }
    for warning in warnings? {
        let _ = writeln!(stderr(), "warning: {}", catchment_protocol::one_line(&warning));
    }
    let mut question = query::Question::default();
    question.filter.location.push(NAME.into());
    let answer = query::traffic(&collector.store, &question).await?;
    let (from, to) = (rfc3339(answer.from.timestamp()), rfc3339(answer.to.timestamp()));
    say(&match answer.rows.first() {
        Some(total) => format!("Replay complete: {} queries are stored, from {from} to {to}.", total.queries),
        None => "Replay complete: there were no DNS queries.".into(),
    });
    Ok(())
}

/// Rewrites one line on a terminal, and elsewhere prints a line for each tenth.
async fn show_progress<T>(replay: &Replay) -> T {
    let (step, end) = if stderr().is_terminal() { (1, '\r') } else { (10, '\n') };
    let mut shown = None;
    loop {
        let (read_bytes, total_bytes) = replay.progress_bytes();
        let percent = read_bytes * 100 / total_bytes.max(1) / step * step;
        if shown.replace(percent) != Some(percent) {
            let _ = write!(stderr(), "Replaying: {percent}% of {:.1} MB{end}", total_bytes as f64 / 1e6);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
