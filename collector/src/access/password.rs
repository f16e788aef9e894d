//! Argon2id, kept from taking the collector's threads or memory.

use std::ops::RangeInclusive;

use anyhow::anyhow;
use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use catchment_protocol::secret::Secret;
use tokio::sync::Semaphore;

use crate::{Error, Result};

const LENGTH_CHARS: RangeInclusive<usize> = 10..=1_024;
/// Each hash takes a core and 19 MiB.
static TURNS: Semaphore = Semaphore::const_new(2);

pub(super) async fn hash(password: &Secret) -> Result<String> {
    if !LENGTH_CHARS.contains(&password.expose().chars().count()) {
        let (least, most) = LENGTH_CHARS.into_inner();
        return Err(Error::invalid("password", format!("use {least} to {most} characters")));
    }
    let password = password.clone();
    let hash = in_turn(move || with_new_salt(&password)).await?;
    Ok(hash.map_err(|error| anyhow!("cannot hash a password: {error}"))?)
}

/// Without a hash it does the same work, so that the time does not show which users exist.
pub(super) async fn verify(password: &Secret, hash: Option<&str>) -> Result<bool> {
    let (password, hash) = (password.clone(), hash.map(String::from));
    in_turn(move || match hash.as_deref().map(PasswordHash::new) {
        Some(Ok(hash)) => Argon2::default().verify_password(password.expose().as_bytes(), &hash).is_ok(),
        _ => {
            drop(std::hint::black_box(with_new_salt(&password)));
            false
        }
    })
    .await
}

fn with_new_salt(password: &Secret) -> argon2::password_hash::Result<String> {
    let salt = SaltString::encode_b64(&rand::random::<[u8; 16]>())?;
    Ok(Argon2::default().hash_password(password.expose().as_bytes(), &salt)?.to_string())
}

async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let turn = TURNS.acquire().await.map_err(anyhow::Error::from)?;
    // The turn goes with the work, which carries on if the caller hangs up.
    let work = move || {
        let _turn = turn;
        work()
    };
    Ok(tokio::task::spawn_blocking(work).await.map_err(anyhow::Error::from)?)
}
