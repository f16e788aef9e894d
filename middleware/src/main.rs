//! The `catchment-middleware` command.

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use catchment_middleware::{Middleware, Settings};
use catchment_protocol::process::{Logging, Manual, exit_code, notify_ready, stop_signal};
use catchment_protocol::{SetupError, settings, tls};
use clap::{Args, CommandFactory, Parser, Subcommand};

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Answer for a stack of probes
    Serve(Options),
    /// Check the settings and the probe list, and change nothing
    Check(Options),
    /// Print the certificate's fingerprint, making the certificate if there is none
    Fingerprint(Options),
    #[command(flatten)]
    Manual(Manual),
}

#[derive(Args)]
struct Options {
    /// The settings, in TOML
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address and port to listen on [default: 127.0.0.1:8052]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where the probe list and the certificate are kept
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

impl Options {
    fn load(self) -> Result<Settings, SetupError> {
        let mut loaded: Settings = settings::load_or_default(self.config.as_deref())?;
        let general = &mut loaded.settings;
        general.listen = self.listen.unwrap_or(general.listen);
        general.state = self.state.or(general.state.take());
        Ok(loaded)
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.logging.init();
    exit_code(run(cli.command))
}

fn run(command: Command) -> Outcome {
    match command {
        Command::Serve(options) => serve(&options.load()?)?,
        Command::Check(options) => {
            let probes = Middleware::check(&options.load()?)?;
            writeln!(io::stdout(), "the settings are valid; probes in the list: {probes}")?;
        }
        Command::Fingerprint(options) => {
            let loaded = options.load()?;
            writeln!(
                io::stdout(),
                "{}",
                tls::ensure_fingerprint(&loaded.tls, loaded.settings.state.as_deref())?
            )?;
        }
        Command::Manual(manual) => manual.print(Cli::command())?,
    }
    Ok(())
}

#[tokio::main(worker_threads = 2)]
async fn serve(settings: &Settings) -> Outcome {
    let stop = stop_signal()?;
    let middleware = Middleware::bind(settings)?;
    if settings.settings.state.is_none() {
        tracing::warn!("without --state DIR, a probe list set through the API is forgotten at a restart");
    }
    notify_ready();
    Ok(middleware.serve(stop).await?)
}
