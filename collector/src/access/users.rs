//! Adding, changing and removing users.

use catchment_protocol::secret::Secret;

use super::{Role, password, valid_name};
use crate::control::accounts::Account;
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
    let name = valid_name(name)?;
    let Some(before) = store.control.account(name).await? else {
        let missing =
            |field| Error::invalid(field, format!("is needed, because there is no user {name} yet"));
        let role = role.ok_or_else(|| missing("role"))?;
        let password_hash = password::hash(password.ok_or_else(|| missing("password"))?).await?;
        store.control.put_account(None, &Account { name: name.into(), role, password_hash }).await?;
        store.control.record_change(actor, "user_added", &format!("{name}, {role}")).await?;
        return Ok(true);
    };
    let (mut account, mut changes) = (before.clone(), Vec::new());
    if let Some(role) = role.filter(|&role| role != account.role) {
        account.role = role;
        changes.push(("role_changed", format!("{}, now {role}", account.name)));
    }
    if let Some(password) = password
        && !password::verify(password, Some(&account.password_hash)).await?
    {
        account.password_hash = password::hash(password).await?;
        changes.push(("password_changed", account.name.clone()));
    }
    if !changes.is_empty() {
        store.control.put_account(Some(&before), &account).await?;
    }
    for (action, detail) in &changes {
        store.control.record_change(actor, action, detail).await?;
    }
    Ok(!changes.is_empty())
}

/// Removes a user with their sessions. It is [`Error::NotFound`] if there is none.
pub async fn remove_user(store: &Storage, actor: &str, name: &str) -> Result<()> {
    let name = valid_name(name)?;
    if !store.control.remove_account(name).await? {
        return Err(Error::NotFound(format!("there is no user {name}")));
    }
    store.control.record_change(actor, "user_removed", name).await
}
