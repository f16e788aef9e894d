//! The fleet commands.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use catchment_protocol::settings::{MAX_TEXT_BYTES, read_text};

use super::{open_existing_store, open_store, print, print_line, verdict};
use crate::access::command_line_actor;
use crate::database::DATABASE_FILE;
use crate::fleet::{self, Difference, Edit, Missing, Problem, PushOutcome, Remote, Wanted, WholeDescription};
use crate::settings::Settings;
use crate::{Error, time};

/// 1 is a failure and 2 a wrong command line.
const EXIT_DIFFERS: i32 = 3;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print the fleet as a file for `apply`, without its secrets
    Export,
    /// Make the fleet what a file says; the last line is "changed" or "no changes"
    Apply {
        /// The fleet file, or - for standard input
        file: PathBuf,
        /// Show the changes, and save nothing
        #[arg(long)]
        dry_run: bool,
        /// What becomes of the locations and anycasts that the file lacks
        #[arg(long, value_enum, default_value_t)]
        missing: Missing,
    },
    /// Show how the servers differ from the fleet; exits with 3 if any does, 1 if any cannot be read
    Compare(Selection),
    /// Send probe lists, anycasts and zones to the servers that differ; the last line is "changed" or "no changes"
    Push(Selection),
    /// Show each server's stored queries and newest window; exits with 1 if any has no recent window
    Status {
        #[command(flatten)]
        selection: Selection,
        /// How long ago a window may have begun and count as recent
        #[arg(long, value_name = "MINUTES", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=30))]
        within: u8,
    },
}

#[derive(Debug, clap::Args)]
pub(super) struct Selection {
    /// Only these locations
    #[arg(value_name = "LOCATION")]
    locations: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub async fn run(self, settings: Settings) -> anyhow::Result<()> {
        match self {
            Self::Export => {
                let wanted = open_existing_store(&settings).await?.control.wanted().await?;
                Ok(print(wanted.describe().to_toml()?)?)
            }
            Self::Apply { file, dry_run, missing } => {
                apply(&settings, &file, dry_run, missing).await.map_err(|error| match error.downcast() {
                    Ok(Error::Invalid { field, message }) if field == "file" => anyhow!(message),
                    Ok(Error::Invalid { field, message }) if field == "missing" => {
                        anyhow!("{message} with --missing")
                    }
                    Ok(other) => other.into(),
                    Err(other) => other,
                })
            }
            Self::Compare(selection) => compare(&remote(&settings).await?, &selection).await,
            Self::Status { selection, within } => status(&settings, &selection, within).await,
            Self::Push(selection) => push(&remote(&settings).await?, &selection).await,
        }
    }
}

async fn remote(settings: &Settings) -> anyhow::Result<Remote> {
    Ok(Remote::new(&open_existing_store(settings).await?, &settings.pull).await?)
}

fn read_edit(file: &Path, missing: Missing) -> anyhow::Result<Edit> {
    let description = if file == Path::new("-") {
        let mut bytes = Vec::new();
        io::stdin().take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        WholeDescription::from_toml(&bytes, "standard input")?
    } else {
        WholeDescription::from_toml(read_text(file)?.as_bytes(), &file.display().to_string())?
    };
    Ok(description.into_edit(missing, Some(file.parent().unwrap_or(Path::new(""))))?)
}

async fn apply(settings: &Settings, file: &Path, dry_run: bool, missing: Missing) -> anyhow::Result<()> {
    let edit = read_edit(file, missing)?;
    let is_new = matches!(settings.general.data.join(DATABASE_FILE).try_exists(), Ok(false));
    // Neither a dry run nor a wrong file leaves a new database behind.
    let mut differences = if is_new { Wanted::default().edit(&edit)? } else { Vec::new() };
    if !(is_new && dry_run) {
        let store = open_store(settings).await?;
        differences = if dry_run {
            store.control.wanted().await?.edit(&edit)?
        } else {
            fleet::save(&store, &edit, &command_line_actor()).await?
        };
        store.close().await;
    }
    print_differences(&differences)?;
    if dry_run {
        print_line("This was a dry run; nothing was saved.")?;
    }
    Ok(print_line(verdict(!differences.is_empty()))?)
}

async fn compare(remote: &Remote, selection: &Selection) -> anyhow::Result<()> {
    let all = remote.compare(&selection.locations).await?;
    let differing = all.iter().filter(|one| !one.differences.is_empty()).count();
    let failed = all.iter().filter(|one| !one.problems.is_empty()).count();
    if selection.json {
        print_line(format!("{:#}", serde_json::json!({ "locations": all })))?;
    } else {
        for one in &all {
            print_differences(&one.differences)?;
            print_problems(&one.location, &one.problems)?;
        }
        print_line(format!("locations that differ: {differing} of {}", all.len()))?;
    }
    ensure!(
        failed == 0,
        "locations that could not be read in full, or are too old: {failed} of {}",
        all.len()
    );
    if differing > 0 {
        std::process::exit(EXIT_DIFFERS);
    }
    Ok(())
}

async fn push(remote: &Remote, selection: &Selection) -> anyhow::Result<()> {
    let all = remote.push(&selection.locations, &command_line_actor()).await?;
    if selection.json {
        print_line(format!("{:#}", serde_json::json!({ "locations": all })))?;
    } else {
        for one in &all {
            print_differences(&one.changes)?;
            print_problems(&one.location, &one.problems)?;
        }
        print_line(verdict(all.iter().any(|one| !one.changes.is_empty())))?;
    }
    let failed = all.iter().filter(|one| one.outcome == PushOutcome::Failed).count();
    ensure!(
        failed == 0,
        "locations where the push failed: {failed} of {}; mend them and push again",
        all.len()
    );
    Ok(())
}

async fn status(settings: &Settings, selection: &Selection, within_minutes: u8) -> anyhow::Result<()> {
    let (store, only, now) = (open_existing_store(settings).await?, &selection.locations, time::now());
    let wanted = store.control.fleet().await?;
    only.iter().try_for_each(|name| wanted.location(name).map(drop))?;
    let mut all = fleet::delivered(&store, now - i64::from(within_minutes) * time::MINUTE_S, now).await?;
    all.retain(|one| only.is_empty() || only.contains(&one.location));
    if selection.json {
        print_line(format!("{:#}", serde_json::json!({ "servers": all })))?;
    } else {
        print_line(format!("{:16} {:24} {:>16}  newest window", "location", "server", "queries"))?;
        for one in &all {
            let newest = one.newest_window.map_or("none recent".into(), |at| time::rfc3339(at.timestamp()));
            let server = one.server.as_deref().unwrap_or("-");
            print_line(format!("{:16} {server:24} {:>16}  {newest}", one.location, one.queries))?;
        }
    }
    let silent = all.iter().filter(|one| !one.healthy).count();
    ensure!(
        silent == 0,
        "servers without a recent window: {silent} of {}; `compare` tells if they answer",
        all.len()
    );
    Ok(())
}

fn print_differences(differences: &[Difference]) -> io::Result<()> {
    let coloured =
        io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    for group in fleet::groups(differences) {
        print_line(&group.title)?;
        for (sign, line) in group.lines {
            match (coloured, sign) {
                (false, _) => print_line(format!("{sign} {line}"))?,
                (true, '+') => print_line(format!("\x1b[32m+ {line}\x1b[0m"))?,
                (true, _) => print_line(format!("\x1b[31m- {line}\x1b[0m"))?,
            }
        }
    }
    Ok(())
}

fn print_problems(location: &str, problems: &[Problem]) -> io::Result<()> {
    problems.iter().try_for_each(|Problem { probe, message }| {
        let probe = probe.as_ref().map(|probe| format!(", probe {probe}")).unwrap_or_default();
        print_line(format!("location {location}{probe}\n! {message}"))
    })
}
