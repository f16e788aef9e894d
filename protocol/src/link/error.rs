//! Why a server could not be read, and what to do about it.

use std::error::Error;
use std::io;
use std::time::Duration;

use reqwest::StatusCode;
use url::Url;

use crate::{SetupError, one_line};

/// The class of a [`LinkError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinkErrorKind {
    /// The endpoint's own settings cannot work.
    Setup,
    /// No connection, or one that broke.
    Unreachable,
    Timeout,
    /// The server's certificate is not one that the reader trusts.
    Untrusted,
    /// The server refused the reader's credentials or certificate.
    Denied,
    /// The server answered with this other HTTP status.
    Status(u16),
    TooLarge,
    Damaged,
}

/// One line with the cause and the cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct LinkError {
    kind: LinkErrorKind,
    message: String,
}

impl LinkError {
    pub fn new(kind: LinkErrorKind, message: impl AsRef<str>) -> Self {
        Self { kind, message: one_line(message.as_ref()) }
    }

    pub fn kind(&self) -> LinkErrorKind {
        self.kind
    }

    /// Whether the same request may succeed without anybody changing a setting.
    pub fn may_retry(&self) -> bool {
        use LinkErrorKind::{Damaged, Status, Timeout, Unreachable};
        matches!(self.kind, Unreachable | Timeout | Damaged | Status(408 | 500..))
    }

    /// The same error, naming the server.
    pub(crate) fn at(self, url: &Url) -> Self {
        Self::new(self.kind, format!("{}: {self}", url.origin().ascii_serialization()))
    }

    pub(crate) fn timeout(url: &Url, waited: Duration) -> Self {
        let text =
            format!("no answer within {waited:?}; check the service and the firewall, or raise the timeout");
        Self::new(LinkErrorKind::Timeout, text).at(url)
    }

    pub(crate) fn transport(error: &(dyn Error + 'static), trust_cure: &str) -> Self {
        use LinkErrorKind::{Denied, Setup, Timeout, Unreachable, Untrusted};
        use rustls::AlertDescription::{BadCertificate, CertificateExpired, CertificateRequired, UnknownCA};
        let cause = root_cause(error);
        let io_kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        let (kind, explanation) = match cause.downcast_ref::<rustls::Error>() {
            Some(rustls::Error::General(reason)) => (Untrusted, format!("{reason}; {trust_cure}")),
            Some(rustls::Error::InvalidCertificate(reason)) => {
                (Untrusted, format!("its certificate is not trusted ({reason}); {trust_cure}"))
            }
            Some(rustls::Error::AlertReceived(
                BadCertificate | CertificateExpired | CertificateRequired | UnknownCA,
            )) => (Denied, "it wants a client certificate; give a valid one from its `client_ca`".into()),
            Some(rustls::Error::InvalidMessage(_)) => {
                (Setup, "it does not speak TLS; check the port, or use http:// if it is plain".into())
            }
            _ if io_kind == Some(io::ErrorKind::ConnectionRefused) => {
                (Unreachable, "connection refused; check that the service runs and listens there".into())
            }
            _ if io_kind == Some(io::ErrorKind::TimedOut) || cause.to_string().contains("timed out") => {
                (Timeout, "connecting timed out; check the address and the firewall".into())
            }
            _ => (Unreachable, format!("{cause}; check the address, the network and the service")),
        };
        Self::new(kind, explanation)
    }

    pub(super) fn status(status: StatusCode, reason: Option<String>) -> Self {
        let other = LinkErrorKind::Status(status.as_u16());
        let (kind, explanation) = match (status.as_u16(), reason) {
            (401, _) => {
                (LinkErrorKind::Denied, "credentials refused; give those under [user] in its settings".into())
            }
            (300..=399, _) => (other, "redirects are not followed; give the service's own URL".into()),
            (403 | 429, Some(reason)) => (LinkErrorKind::Denied, reason),
            (_, Some(reason)) => (other, reason),
            (_, None) => (other, "check that this is the address of a probe or a middleware".into()),
        };
        Self::new(kind, format!("HTTP {}: {explanation}", status.as_u16()))
    }
}

impl From<SetupError> for LinkError {
    fn from(error: SetupError) -> Self {
        Self::new(LinkErrorKind::Setup, error.to_string())
    }
}

/// `io::Error::source` skips the error that it wraps, which is where rustls puts its own.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(inner) => root_cause(inner),
        None => error.source().map_or(error, root_cause),
    }
}
