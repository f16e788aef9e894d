//! What every program does around its work: logs, signals, readiness, metrics and its exit.

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use prometheus_client::registry::Registry;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::one_line;
use crate::request::ApiError;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

// To `#[command(flatten)]` into a program's arguments. A doc comment here would become its help.
#[derive(Debug, Clone, clap::Args)]
pub struct Logging {
    /// How log lines are written to standard error
    #[arg(long, global = true, env = "CATCHMENT_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
    /// The least that is logged: error, warn, info or debug
    #[arg(long, global = true, env = "CATCHMENT_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: LevelFilter,
}

impl Logging {
    /// Starts logging. Libraries stay at `warn`, because their finer levels quote requests.
    ///
    /// From here on a panic aborts, so that a service restarts with known state and does not run on half
    /// of itself.
    pub fn init(&self) {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            std::process::abort();
        }));
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::WARN))
            .with_target("catchment", self.log_level);
        let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        let fields = fmt::format::debug_fn(|out, field, value| {
            let text = escape_controls(&format!("{value:?}"));
            if field.name() == "message" { out.write_str(&text) } else { write!(out, "{field}={text}") }
        });
        let lines = match self.log_format {
            LogFormat::Text => lines.fmt_fields(fields.delimited(" ")).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        // A second call leaves the first in force.
        let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    }
}

fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for each in text.chars() {
        if each.is_control() { escaped.extend(each.escape_default()) } else { escaped.push(each) }
    }
    escaped
}

/// A token that SIGTERM or SIGINT cancels; a second signal ends the process. Needs a runtime.
pub fn stop_signal() -> io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let trigger = stop.clone();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::info!("stopping");
        notify(NotifyState::Stopping);
        trigger.cancel();
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::warn!("stopping at once, on a second signal");
        std::process::exit(1);
    });
    Ok(stop)
}

/// Tells systemd, if it is waiting, that the service answers.
pub fn notify_ready() {
    notify(NotifyState::Ready);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// What `main` returns. An error and its causes go to standard error as one line.
pub fn exit_code<E: Into<Box<dyn Error + Send + Sync>>>(outcome: Result<(), E>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {}", error_line(&*error.into()));
    ExitCode::FAILURE
}

/// An error and its causes as one line, without those that it already quotes.
pub fn error_line(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string);
    one_line(&causes.fold(error.to_string(), |line, cause| {
        if line.contains(&cause) { line } else { format!("{line}: {cause}") }
    }))
}

// Hidden subcommands for packaging, to `#[command(flatten)]` into a program's own.
#[derive(Debug, Clone, clap::Subcommand)]
pub enum Manual {
    /// Print the man page
    #[command(hide = true)]
    Manpage,
    /// Print completions for a shell
    #[command(hide = true)]
    Completions { shell: clap_complete::Shell },
}

impl Manual {
    /// Prints the page or the completions for `command`, which is `Cli::command()`.
    pub fn print(&self, mut command: clap::Command) -> io::Result<()> {
        let (name, mut text) = (command.get_name().to_owned(), Vec::new());
        match self {
            Self::Completions { shell } => clap_complete::generate(*shell, &mut command, name, &mut text),
            Self::Manpage => write_man_page(command.disable_help_subcommand(true), &mut text)?,
        }
        io::stdout().write_all(&text)
    }
}

/// One page for the whole program, with a section for the options of each command.
fn write_man_page(command: clap::Command, out: &mut Vec<u8>) -> io::Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    for subcommand in command.get_subcommands().filter(|each| !each.is_hide_set()) {
        let (page, mut section) = (clap_mangen::Man::new(subcommand.clone()), Vec::new());
        page.render_description_section(&mut section)?;
        page.render_options_section(&mut section)?;
        let heading = format!(".SH \"COMMAND {}\"", subcommand.get_name());
        let section = String::from_utf8_lossy(&section).replace(".SH DESCRIPTION", &heading);
        out.write_all(section.replace(".SH OPTIONS", ".PP").as_bytes())?;
    }
    Ok(())
}

/// The answer to `GET /metrics`.
pub fn metrics_response(registry: &Registry) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, registry) {
        Ok(()) => ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
            .into_response(),
        Err(error) => ApiError::internal(error).into_response(),
    }
}
