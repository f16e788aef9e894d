//! The start-up settings of pulling and of taking windows in.

use std::path::PathBuf;

use catchment_protocol::tls::ClientCertificate;
use serde::Deserialize;

/// `[pull]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PullSettings {
    /// The most healthy locations that are read at once, and again the most failing ones.
    pub concurrency: usize,
    /// PEM files, for locations that ask for a client certificate.
    pub client_certificate: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
}

impl Default for PullSettings {
    fn default() -> Self {
        Self { concurrency: 32, client_certificate: None, client_key: None }
    }
}

impl PullSettings {
    pub fn client_certificate(&self) -> Option<ClientCertificate> {
        Some(ClientCertificate {
            certificate: self.client_certificate.clone()?,
            key: self.client_key.clone()?,
        })
    }
}

/// `[storage]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StorageSettings {
    /// Above this, a window's smallest clients fold into rows by ASN and country before it is stored.
    pub max_rows_per_window: usize,
    /// The same for the documents that a window gives.
    pub max_documents_per_window: usize,
    /// Clients and networks whose RTT estimate is kept in memory.
    pub max_rtt_estimates: usize,
}

impl Default for StorageSettings {
    fn default() -> Self {
        Self { max_rows_per_window: 50_000, max_documents_per_window: 20_000, max_rtt_estimates: 900_000 }
    }
}
