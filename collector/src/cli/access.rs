//! The access commands.

use crate::settings::Settings;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {}

impl Command {
    pub async fn run(self, _settings: Settings) -> anyhow::Result<()> {
        match self {}
    }
}
