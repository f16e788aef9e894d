//! Creating and revoking API tokens.

use catchment_protocol::secret::Secret;

use super::{Role, digest, valid_name};
use crate::storage::Storage;
use crate::{Error, Result};

/// Lets people and secret scanners tell what a stray token is for.
const PREFIX: &str = "catchment_";

/// Returns the secret, which is not stored and cannot be shown again.
pub async fn create_token(store: &Storage, actor: &str, name: &str, role: Role) -> Result<Secret> {
    let name = valid_name(name)?;
    let secret = Secret::new(format!("{PREFIX}{}", Secret::random().expose()));
    if !store.control.by(actor).add_token(name, role, &digest(secret.expose()), actor).await? {
        return Err(Error::invalid(
            "name",
            format!("there is a token {name} already; revoke it, or choose another name"),
        ));
    }
    Ok(secret)
}

/// Takes effect with the next request. It is [`Error::NotFound`] if there is no such token.
pub async fn revoke_token(store: &Storage, actor: &str, name: &str) -> Result<()> {
    let name = valid_name(name)?;
    if !store.control.by(actor).remove_token(name).await? {
        return Err(Error::NotFound(format!("there is no token {name}")));
    }
    Ok(())
}
