//! Encryption of the secrets in the database, under a key that is kept outside it.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use catchment_protocol::{settings, state};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Vault {
    master: hmac::Key,
}

impl Vault {
    /// Reads a key of 64 hexadecimal digits, or makes one if there is none and `may_create` is set.
    pub(crate) fn open(path: &Path, may_create: bool) -> anyhow::Result<Self> {
        // A key that this user may not see is reported by the attempt to read it.
        if !path.try_exists().unwrap_or(true) {
            if !may_create {
                bail!("the key {} is missing; restore it, as the stored secrets need it", path.display());
            }
            let text = hex::encode(rand::random::<[u8; 32]>()) + "\n";
            state::write_atomically(path, text.as_bytes())?;
        }
        let key: [u8; 32] = hex::FromHex::from_hex(settings::read_text(path)?.trim())
            .map_err(|_| anyhow!("the key {} must be 64 hexadecimal digits", path.display()))?;
        Ok(Self { master: hmac::Key::new(hmac::HMAC_SHA256, &key) })
    }

    /// A key for one purpose, from which neither the master key nor any other follows.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&self.master, purpose.as_bytes()).as_ref());
        key
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(
            UnboundKey::new(&CHACHA20_POLY1305, &self.derive("secrets")).expect("the key has 32 bytes"),
        )
    }

    /// Encrypts a value. It opens only under the same `context`, so it cannot be moved to another row.
    pub fn seal(&self, context: &str, value: &impl Serialize) -> anyhow::Result<Vec<u8>> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut data = serde_json::to_vec(value)?;
        self.cipher()
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut data)
            .map_err(|_| anyhow!("cannot encrypt a secret"))?;
        Ok([&nonce[..], &data].concat())
    }

    pub fn unseal<T: DeserializeOwned>(&self, context: &str, sealed: &[u8]) -> anyhow::Result<T> {
        let wrong = || anyhow!("a stored secret does not open with this collector's key");
        let (nonce, data) = sealed.split_first_chunk().ok_or_else(wrong)?;
        let mut data = data.to_vec();
        let plain = self
            .cipher()
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut data)
            .map_err(|_| wrong())?;
        serde_json::from_slice(plain).context("a stored secret is unreadable")
    }
}
