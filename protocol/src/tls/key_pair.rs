//! Certificates and keys in PEM files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, SignatureScheme, client, server};

use super::{Fingerprint, provider};
use crate::SetupError;
use crate::settings::read_text;

/// The inode, size and time of change of the two files.
type Versions = [Option<(u64, u64, i64, i64)>; 2];

/// A certificate and its key. Each handshake looks whether their files changed.
#[derive(Debug)]
pub(super) struct KeyPair {
    paths: [PathBuf; 2],
    loaded: Mutex<(Versions, Arc<CertifiedKey>)>,
}

impl KeyPair {
    pub(super) fn load(certificate: &Path, key: &Path) -> Result<Self, SetupError> {
        let paths = [certificate.to_owned(), key.to_owned()];
        Ok(Self { loaded: Mutex::new((versions(&paths), read_pair(&paths)?)), paths })
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.current().cert[0])
    }

    fn current(&self) -> Arc<CertifiedKey> {
        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        let on_disk = versions(&self.paths);
        if loaded.0 != on_disk {
            loaded.0 = on_disk;
            match read_pair(&self.paths) {
                Ok(pair) => {
                    tracing::info!(fingerprint = %Fingerprint::of(&pair.cert[0]), "loaded a renewed certificate");
                    loaded.1 = pair;
                }
                // A renewal writes two files, and may be halfway.
                Err(error) => tracing::warn!(%error, "keeping the previous certificate"),
            }
        }
        Arc::clone(&loaded.1)
    }
}

impl server::ResolvesServerCert for KeyPair {
    fn resolve(&self, _: server::ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl client::ResolvesClientCert for KeyPair {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

fn versions(paths: &[PathBuf; 2]) -> Versions {
    let version = |file: std::fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
    paths.each_ref().map(|path| path.metadata().ok().map(version))
}

fn read_pair([certificate, key]: &[PathBuf; 2]) -> Result<Arc<CertifiedKey>, SetupError> {
    let chain = read_certificates(certificate)?;
    let private = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes()).map_err(|_| {
        SetupError::new(format!("{} has no private key; give a PEM key without a passphrase", key.display()))
    })?;
    CertifiedKey::from_der(chain, private, &provider()).map(Arc::new).map_err(|error| {
        let (certificate, key) = (certificate.display(), key.display());
        SetupError::new(format!(
            "cannot use {certificate} with {key}: {error}; give a certificate and its key"
        ))
    })
}

/// At least one certificate.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| no_certificate(path))
}

pub(super) fn read_roots(path: &Path) -> Result<RootCertStore, SetupError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_certificates(path)?);
    if roots.is_empty() { Err(no_certificate(path)) } else { Ok(roots) }
}

fn no_certificate(path: &Path) -> SetupError {
    SetupError::new(format!("{} has no certificate; give a PEM file with BEGIN CERTIFICATE", path.display()))
}
