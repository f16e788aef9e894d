//! The `[user]` and `[tls]` sections.

use std::path::PathBuf;

use serde::Deserialize;

use super::read_text;
use crate::SetupError;
use crate::wire::secret::Secret;

/// `[user]`: who may read a probe or a middleware.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct User {
    pub name: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    /// Bearer tokens. Each is valid, so that an old and a new one can overlap.
    pub tokens: Vec<Secret>,
    /// More bearer tokens, one on each line.
    pub token_file: Option<PathBuf>,
    /// Allows listening beyond loopback with none of the above.
    pub insecure_no_credentials: bool,
}

impl User {
    /// The name and the password, which is read from its file if need be.
    pub fn login(&self) -> Result<Option<(String, Secret)>, SetupError> {
        let password = match (&self.password, &self.password_file) {
            (Some(_), Some(_)) => {
                return Err(SetupError::new("both `password` and `password_file` are set; remove one"));
            }
            (None, Some(path)) => Some(Secret::new(read_text(path)?.trim())),
            (password, None) => password.clone(),
        };
        match (self.name.as_deref().map(str::trim), password) {
            (None, None) => Ok(None),
            (Some(name), _) if name.contains(':') => {
                Err(SetupError::new("HTTP Basic cannot carry a `name` with ':'; choose another"))
            }
            (Some(name), Some(password)) if !name.is_empty() && !password.expose().is_empty() => {
                Ok(Some((name.to_owned(), password)))
            }
            _ => Err(SetupError::new("a `name` and a `password` go together; set both, and neither empty")),
        }
    }

    /// The tokens of `tokens` and of `token_file`, in that order.
    pub fn all_tokens(&self) -> Result<Vec<Secret>, SetupError> {
        let mut tokens = Vec::from_iter(self.tokens.iter().map(|token| Secret::new(token.expose().trim())));
        if let Some(path) = &self.token_file {
            let text = read_text(path)?;
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
            tokens.extend(lines.map(Secret::new));
            if tokens.len() == self.tokens.len() {
                return Err(SetupError::new(format!("{} has no token; write one a line", path.display())));
            }
        }
        if !tokens.iter().all(crate::auth::is_token) {
            return Err(SetupError::new(crate::auth::TOKEN_RULE));
        }
        Ok(tokens)
    }
}

/// `[tls]`: how a service proves who it is. Beyond loopback TLS is on; without a `certificate` the
/// service makes one in its state folder.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    /// A PEM chain. It and `key` are read again when they change.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Readers must show a certificate that a CA in this PEM file signed.
    pub client_ca: Option<PathBuf>,
    /// Use TLS on a loopback address too, as each of the above also does.
    pub on_loopback: bool,
    /// Speak plain HTTP beyond loopback.
    pub insecure_plain_http: bool,
}
