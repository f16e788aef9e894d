use std::process::ExitCode;

use catchment_collector::cli::Cli;
use catchment_protocol::process::exit_code;
use clap::Parser;

#[tokio::main]
async fn main() -> ExitCode {
    exit_code(Cli::parse().run().await)
}
