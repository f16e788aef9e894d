//! The short name of a certificate, which a reader pins.

use std::fmt;
use std::str::FromStr;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// The SHA-256 of a certificate. As text, what `openssl x509 -fingerprint -sha256` prints.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Fingerprint([u8; 32]);

/// Text that is no fingerprint.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a fingerprint is 64 hexadecimal digits, as the service's `fingerprint` command prints them")]
pub struct FingerprintError;

impl Fingerprint {
    pub fn of(certificate_der: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(digest(&SHA256, certificate_der).as_ref());
        Self(bytes)
    }

    /// Reads any number of fingerprints, set apart by commas or lines.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, FingerprintError> {
        text.split([',', ';', '\n']).filter(|part| !part.trim().is_empty()).map(str::parse).collect()
    }

    /// The text that [`Self::parse_list`] reads.
    pub fn format_list(list: &[Self]) -> String {
        Vec::from_iter(list.iter().map(Self::to_string)).join(", ")
    }
}

impl FromStr for Fingerprint {
    type Err = FingerprintError;

    /// Takes either case, with or without colons, spaces, quotes and a label such as `sha256:`.
    fn from_str(text: &str) -> Result<Self, FingerprintError> {
        let value = text.rsplit('=').next().unwrap_or(text).to_ascii_lowercase();
        let digits = value.replace(|each: char| each.is_whitespace() || ":-\"'".contains(each), "");
        let digits = digits.strip_prefix("sha256").unwrap_or(&digits);
        hex::FromHex::from_hex(digits).map(Self).map_err(|_| FingerprintError)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.map(|byte| format!("{byte:02X}")).join(":"))
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = FingerprintError;

    fn try_from(text: String) -> Result<Self, FingerprintError> {
        text.parse()
    }
}

impl From<Fingerprint> for String {
    fn from(fingerprint: Fingerprint) -> Self {
        fingerprint.to_string()
    }
}
