//! What is stored of a receiver.

use catchment_protocol::secret::Secret;
use catchment_protocol::tls::Fingerprint;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Severity;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReceiverKind {
    #[default]
    Webhook,
    Alertmanager,
}

/// Where and how to send. It is stored encrypted, and never shown again in full.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ReceiverSettings {
    pub kind: ReceiverKind,
    /// It may hold a user and password. If it is left out, the saved URL and token are kept.
    #[schema(value_type = Option<String>, write_only)]
    pub url: Option<Secret>,
    /// Sent as a bearer token.
    #[schema(value_type = Option<String>, write_only)]
    pub token: Option<Secret>,
    /// The SHA-256 fingerprint of a certificate to trust instead of the system's roots.
    #[schema(value_type = Option<String>)]
    pub fingerprint: Option<Fingerprint>,
    /// Allows `http://` beyond loopback.
    pub insecure_plain_http: bool,
    /// Alerts below this severity are not sent.
    pub min_severity: Severity,
}
