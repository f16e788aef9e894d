//! Which servers a reader believes.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Url;

use super::key_pair::{KeyPair, read_roots};
use super::{Fingerprint, provider};
use crate::SetupError;
use crate::link::{LinkError, TRUST_CURE};

/// What a server's certificate must be.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Trust {
    /// One of these, whatever its names and dates. With several, an old and a new one can overlap.
    Pins(Vec<Fingerprint>),
    /// Signed by a CA in this PEM file, for the host in the URL.
    CaFile(PathBuf),
    /// Signed by a CA that the operating system trusts, for the host in the URL.
    #[default]
    System,
}

/// The PEM files with which a reader proves who it is. They are read again when they change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClientCertificate {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Trust {
    /// The rustls configuration for a client that trusts this.
    pub fn client_config(&self, own: Option<&ClientCertificate>) -> Result<ClientConfig, SetupError> {
        let verifier = match self {
            Self::Pins(pins) => Pinned::new(pins.clone()),
            Self::CaFile(path) => signed_by(Arc::new(read_roots(path)?))?,
            Self::System => signed_by(system_roots())?,
        };
        config_with(verifier, own)
    }
}

fn config_with(
    verifier: Arc<dyn ServerCertVerifier>,
    own: Option<&ClientCertificate>,
) -> Result<ClientConfig, SetupError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| SetupError::new(error.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match own {
        Some(own) => builder.with_client_cert_resolver(Arc::new(KeyPair::load(&own.certificate, &own.key)?)),
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(config)
}

fn signed_by(roots: Arc<RootCertStore>) -> Result<Arc<dyn ServerCertVerifier>, SetupError> {
    if roots.is_empty() {
        // A system without roots trusts nobody, and says which fingerprint it saw.
        return Ok(Pinned::new(Vec::new()));
    }
    match WebPkiServerVerifier::builder_with_provider(roots, provider()).build() {
        Ok(verifier) => Ok(verifier),
        Err(error) => Err(SetupError::new(format!("cannot use the trusted CAs: {error}"))),
    }
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    Arc::clone(ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    }))
}

/// The fingerprint that a server shows, for a person to confirm. The handshake is broken off at the
/// certificate, so neither credentials nor a request are sent.
pub async fn learn_fingerprint(url: &Url, timeout: Duration) -> Result<Fingerprint, LinkError> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let ("https", Some(port), Ok(name)) =
        (url.scheme(), url.port_or_known_default(), ServerName::try_from(host.to_owned()))
    else {
        return Err(SetupError::new(format!("{url} has no certificate; use an https:// URL")).into());
    };
    let nobody = Pinned::new(Vec::new());
    let connector = TlsConnector::from(Arc::new(config_with(nobody.clone(), None)?));
    let handshake = async { connector.connect(name, TcpStream::connect((host, port)).await?).await };
    let outcome = tokio::time::timeout(timeout, handshake).await;
    nobody.first_seen.get().copied().ok_or_else(|| match outcome {
        Ok(Err(error)) => LinkError::transport(&error, TRUST_CURE).at(url),
        _ => LinkError::timeout(url, timeout),
    })
}

#[derive(Debug)]
struct Pinned {
    pins: Vec<Fingerprint>,
    first_seen: OnceLock<Fingerprint>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Pinned {
    fn new(pins: Vec<Fingerprint>) -> Arc<Self> {
        let algorithms = provider().signature_verification_algorithms;
        Arc::new(Self { pins, first_seen: OnceLock::new(), algorithms })
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let shown = Fingerprint::of(certificate);
        self.first_seen.get_or_init(|| shown);
        if self.pins.contains(&shown) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(rustls::Error::General(format!("its fingerprint {shown} is not pinned")))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
