//! The commands for users and API tokens. They work whether or not the collector runs.

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use catchment_protocol::secret::Secret;
use catchment_protocol::settings::{MAX_TEXT_BYTES, decode_text, read_text};
use clap::{Args, Subcommand};

use super::{open_existing_store, open_store};
use crate::access::{self, Role, command_line_actor};
use crate::settings::Settings;
use crate::{Error, time};

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Add, list and remove the people who sign in, and reset their passwords
    #[command(subcommand)]
    User(UserCommand),
    /// Create, list and revoke API tokens
    #[command(subcommand)]
    Token(TokenCommand),
}

#[derive(Debug, Subcommand)]
pub(super) enum UserCommand {
    /// Add a user, or give one this password and role; prints "changed" or "no changes"
    Add {
        name: String,
        /// [default: administrator for a new user, and otherwise unchanged]
        #[arg(long)]
        role: Option<Role>,
        #[command(flatten)]
        password: PasswordSource,
    },
    /// Reset a password, which ends that user's sessions; prints "changed" or "no changes"
    Password {
        name: String,
        #[command(flatten)]
        password: PasswordSource,
    },
    /// Print each user's name and role
    List,
    /// Remove a user; prints "changed" or "no changes"
    Remove { name: String },
}

#[derive(Debug, Subcommand)]
pub(super) enum TokenCommand {
    /// Print a new token, which is never shown again
    Create {
        name: String,
        #[arg(long, default_value = "read-only")]
        role: Role,
    },
    /// Print each token's name, role and last use
    List,
    /// Revoke a token; prints "changed" or "no changes"
    Revoke { name: String },
}

#[derive(Debug, Args)]
pub(super) struct PasswordSource {
    /// A file that holds the password [default: standard input, or a prompt]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Command {
    pub async fn run(self, settings: Settings) -> anyhow::Result<()> {
        let lines = match self {
            Self::User(command) => command.run(&settings).await?,
            Self::Token(command) => command.run(&settings).await?,
        };
        Ok(lines.iter().try_for_each(super::print_line)?)
    }
}

impl UserCommand {
    async fn run(self, settings: &Settings) -> anyhow::Result<Vec<String>> {
        let actor = command_line_actor();
        let store = match self {
            Self::Add { .. } => open_store(settings).await?,
            _ => open_existing_store(settings).await?,
        };
        let lines = match self {
            Self::Add { name, role, password } => {
                let is_new = store.control.account(name.trim()).await?.is_none();
                let role = role.or(is_new.then_some(Role::Administrator));
                verdict(access::put_user(&store, &actor, &name, role, Some(&password.read()?)).await?)
            }
            Self::Password { name, password } => {
                ensure!(
                    store.control.account(name.trim()).await?.is_some(),
                    "there is no user {name}; see `user list`, or use `user add`"
                );
                verdict(access::put_user(&store, &actor, &name, None, Some(&password.read()?)).await?)
            }
            Self::List => store
                .control
                .users()
                .await?
                .iter()
                .map(|user| format!("{}\t{}", user.name, user.role))
                .collect(),
            Self::Remove { name } => removal(access::remove_user(&store, &actor, &name).await)?,
        };
        store.close().await;
        Ok(lines)
    }
}

impl TokenCommand {
    async fn run(self, settings: &Settings) -> anyhow::Result<Vec<String>> {
        let actor = command_line_actor();
        let store = match self {
            Self::Create { .. } => open_store(settings).await?,
            _ => open_existing_store(settings).await?,
        };
        let lines = match self {
            Self::Create { name, role } => {
                vec![access::create_token(&store, &actor, &name, role).await?.expose().into()]
            }
            Self::List => Vec::from_iter(store.control.tokens().await?.into_iter().map(|token| {
                let last_used =
                    token.last_used.map_or("never used".into(), |at| time::rfc3339(at.timestamp()));
                format!("{}\t{}\t{last_used}", token.name, token.role)
            })),
            Self::Revoke { name } => removal(access::revoke_token(&store, &actor, &name).await)?,
        };
        store.close().await;
        Ok(lines)
    }
}

fn verdict(changed: bool) -> Vec<String> {
    vec![super::verdict(changed).into()]
}

/// What is gone already is no error, so that a play can run twice. A typo still gets a word.
fn removal(outcome: crate::Result<()>) -> crate::Result<Vec<String>> {
    match outcome {
        Err(Error::NotFound(message)) => Ok([vec![message], verdict(false)].concat()),
        other => other.map(|()| verdict(true)),
    }
}

impl PasswordSource {
    fn read(self) -> anyhow::Result<Secret> {
        let text = match self.password_file.filter(|path| path.as_os_str() != "-") {
            Some(path) => read_text(&path)?,
            None if io::stdin().is_terminal() => {
                let typed = rpassword::prompt_password("New password: ")?;
                ensure!(
                    typed == rpassword::prompt_password("Once more: ")?,
                    "the two passwords differ; try again"
                );
                typed
            }
            None => {
                let mut bytes = Vec::new();
                io::stdin()
                    .take(MAX_TEXT_BYTES as u64)
                    .read_to_end(&mut bytes)
                    .context("cannot read standard input")?;
                decode_text(&bytes)?
            }
        };
        let password = text.trim_matches('\n');
        ensure!(!password.contains('\n'), "the password has several lines; give it alone on one");
        Ok(password.into())
    }
}
