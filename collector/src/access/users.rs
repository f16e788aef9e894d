//! Adding, changing and removing users.

use catchment_protocol::secret::Secret;

use super::{Role, password, valid_name};
use crate::control::accounts::Account;
use crate::control::changes::Subject;
use crate::storage::Storage;
use crate::{Error, Result};

/// Makes a user be as given, and tells whether that changed anything. What is left out is kept; a new
/// user needs both a role and a password.
pub async fn put_user(
    store: &Storage,
    actor: &str,
    name: &str,
    role: Option<Role>,
    password: Option<&Secret>,
) -> Result<bool> {
    let (name, control) = (valid_name(name)?, store.control.by(actor));
    control.require_unchanged(Subject::Users).await?;
    let Some(before) = control.account(name).await? else {
        let missing =
            |field| Error::invalid(field, format!("is needed, because there is no user {name} yet"));
        let role = role.ok_or_else(|| missing("role"))?;
        let password_hash = password::hash(password.ok_or_else(|| missing("password"))?).await?;
        return control
            .put_account(None, &Account { name: name.into(), role, password_hash })
            .await
            .map(|()| true);
    };
    let mut account = Account { role: role.unwrap_or(before.role), ..before.clone() };
    if let Some(password) = password
        && !password::verify(password, Some(&account.password_hash)).await?
    {
        account.password_hash = password::hash(password).await?;
    }
    if account != before {
        control.put_account(Some(&before), &account).await?;
    }
    Ok(account != before)
}

/// Removes a user with their sessions. It is [`Error::NotFound`] if there is none.
pub async fn remove_user(store: &Storage, actor: &str, name: &str) -> Result<()> {
    let name = valid_name(name)?;
    if !store.control.by(actor).remove_account(name).await? {
        return Err(Error::NotFound(format!("there is no user {name}")));
    }
    Ok(())
}
