//! Certificates: a service's own, and which ones a reader trusts. Verification cannot be turned off.

mod fingerprint;
mod key_pair;
mod server;
mod trust;

use std::sync::Arc;

pub use fingerprint::{Fingerprint, FingerprintError};
pub use server::ensure_fingerprint;
pub(crate) use server::{ServerTls, check, no_certificate};
pub use trust::{ClientCertificate, Trust, learn_fingerprint};

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the provider that reqwest uses")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
