//! `catchment`: probe, middleware and collector in one process.

mod demo;
mod live;
mod pipeline;
mod replay;

use std::process::ExitCode;

use catchment_protocol::process::{Logging, Manual, exit_code};
use clap::{CommandFactory, Parser, Subcommand};

/// Traffic monitoring for anycast DNS in one process, for a first look or a single server
#[derive(Parser)]
#[command(name = "catchment", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a simulated fleet, with an hour of history
    Demo(pipeline::Options),
    /// Send capture files through probe, middleware and collector
    Replay(replay::Arguments),
    /// Watch this server's traffic
    Live(live::Arguments),
    #[command(flatten)]
    Manual(Manual),
}

fn main() -> ExitCode {
    catchment_collector::tune_allocator();
    run()
}

#[tokio::main]
async fn run() -> ExitCode {
    let cli = Cli::parse();
    cli.logging.init();
    exit_code(match cli.command {
        Command::Demo(options) => demo::run(options).await,
        Command::Replay(arguments) => replay::run(arguments).await,
        Command::Live(arguments) => live::run(arguments).await,
        Command::Manual(manual) => manual.print(Cli::command()).map_err(Into::into),
    })
}
