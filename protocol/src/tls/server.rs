//! A service's own certificate.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::TlsAcceptor;

use super::key_pair::{KeyPair, read_roots};
use super::{Fingerprint, provider};
use crate::settings::Tls;
use crate::{SetupError, state};

pub(crate) struct ServerTls {
    pub(crate) acceptor: TlsAcceptor,
    pair: Arc<KeyPair>,
}

impl ServerTls {
    pub(crate) fn new(tls: &Tls, state_dir: Option<&Path>) -> Result<Self, SetupError> {
        let pair = Arc::new(key_pair(tls, state_dir)?);
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| SetupError::new(error.to_string()))?
            .with_client_cert_verifier(client_verifier(tls)?)
            .with_cert_resolver(pair.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // Readers keep their connection, so resumption would only cost memory.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(config).into(), pair })
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.pair.fingerprint()
    }
}

/// The fingerprint that the service will show, after making its certificate if there is none yet.
pub fn ensure_fingerprint(tls: &Tls, state_dir: Option<&Path>) -> Result<Fingerprint, SetupError> {
    Ok(key_pair(tls, state_dir)?.fingerprint())
}

/// Checks the section without writing anything, and tells whether `address` gets TLS.
pub(crate) fn check(address: SocketAddr, tls: &Tls) -> Result<bool, SetupError> {
    let asked = given_pair(tls)?.is_some() || tls.client_ca.is_some() || tls.on_loopback;
    client_verifier(tls)?;
    if asked && tls.insecure_plain_http {
        return Err(SetupError::new("`tls.insecure_plain_http` contradicts the rest of [tls]; remove one"));
    }
    Ok(asked || !(address.ip().to_canonical().is_loopback() || tls.insecure_plain_http))
}

fn client_verifier(tls: &Tls) -> Result<Arc<dyn ClientCertVerifier>, SetupError> {
    let Some(path) = &tls.client_ca else { return Ok(WebPkiClientVerifier::no_client_auth()) };
    WebPkiClientVerifier::builder_with_provider(Arc::new(read_roots(path)?), provider())
        .build()
        .map_err(|error| SetupError::new(format!("cannot use {} as a CA: {error}", path.display())))
}

fn given_pair(tls: &Tls) -> Result<Option<KeyPair>, SetupError> {
    match (&tls.certificate, &tls.key) {
        (Some(certificate), Some(key)) => KeyPair::load(certificate, key).map(Some),
        (None, None) => Ok(None),
        _ => Err(SetupError::new("`tls.certificate` and `tls.key` go together; set both or neither")),
    }
}

pub(crate) fn no_certificate() -> SetupError {
    SetupError::new("TLS needs a certificate; give --state DIR to have one made, or set `tls.certificate`")
}

fn key_pair(tls: &Tls, state_dir: Option<&Path>) -> Result<KeyPair, SetupError> {
    if let Some(pair) = given_pair(tls)? {
        return Ok(pair);
    }
    let folder = state_dir.ok_or_else(no_certificate)?;
    let (certificate, key) = (folder.join("certificate.pem"), folder.join("key.pem"));
    let unwritable = |error| SetupError::file("write a certificate in", folder, &error);
    // The `fingerprint` command and a starting service must not each make their own.
    let lock = state::create_folder(folder).and_then(|()| File::open(folder)).map_err(unwritable)?;
    lock.lock().map_err(unwritable)?;
    if !certificate.try_exists().map_err(unwritable)? {
        let made = self_signed().map_err(|error| SetupError::new(format!("cannot make a key: {error}")))?;
        // The certificate comes last: its presence says that the pair is whole.
        state::write_atomically(&key, made.signing_key.serialize_pem().as_bytes()).map_err(unwritable)?;
        state::write_atomically(&certificate, made.cert.pem().as_bytes()).map_err(unwritable)?;
    }
    KeyPair::load(&certificate, &key)
}

fn self_signed() -> Result<rcgen::CertifiedKey<rcgen::KeyPair>, rcgen::Error> {
    let mut params = rcgen::CertificateParams::new(["localhost", "127.0.0.1", "::1"].map(String::from))?;
    params.distinguished_name.push(rcgen::DnType::CommonName, "Catchment");
    let signing_key = rcgen::KeyPair::generate()?;
    Ok(rcgen::CertifiedKey { cert: params.self_signed(&signing_key)?, signing_key })
}
