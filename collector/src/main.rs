use std::process::ExitCode;

use catchment_collector::cli::Cli;
use catchment_protocol::process::exit_code;
use clap::Parser;

fn main() -> ExitCode {
    catchment_collector::tune_allocator();
    run()
}

#[tokio::main]
async fn run() -> ExitCode {
    exit_code(Cli::parse().run().await)
}
