//! The settings file.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use catchment_protocol::SetupError;
use catchment_protocol::link::Credentials;
use catchment_protocol::listen::Limits;
use catchment_protocol::page::{self, MAX_SERVERS};
use catchment_protocol::secret::Secret;
use catchment_protocol::settings::{Tls, User};
use catchment_protocol::simple::{MIDDLEWARE_PORT, PROBE_PORT, ProbeList};
use catchment_protocol::tls::{ClientCertificate, Trust};
use serde::Deserialize;

/// Every setting, by section.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub settings: General,
    pub user: User,
    pub tls: Tls,
    pub limits: Limits,
    pub reader: Reader,
    /// The list to start with. One set through the API replaces it, until this one is changed.
    pub probes: ProbeList,
}

/// `[settings]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct General {
    pub listen: SocketAddr,
    pub state: Option<PathBuf>,
    /// The name written into the simple API's answers; the host name by default.
    pub location: Option<String>,
    /// The longest silence of a probe in one attempt, in seconds.
    pub timeout: f64,
    /// How many more attempts follow a failed one.
    pub retry: u32,
    /// The most requests to probes at one time.
    pub concurrency: usize,
}

impl Default for General {
    fn default() -> Self {
        let listen = (Ipv4Addr::LOCALHOST, MIDDLEWARE_PORT).into();
        Self { listen, state: None, location: None, timeout: 5.0, retry: 3, concurrency: 64 }
    }
}

impl General {
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        let problem = if !(0.1..=600.0).contains(&self.timeout) {
            "`settings.timeout` must be from 0.1 to 600 seconds".to_owned()
        } else if self.retry > 20 {
            "`settings.retry` must be from 0 to 20".to_owned()
        } else if !(1..=4 * MAX_SERVERS).contains(&self.concurrency) {
            format!("`settings.concurrency` must be from 1 to {}", 4 * MAX_SERVERS)
        } else if !page::is_name(&self.location_name()) {
            format!("`settings.location` must be printable text of 1 to {} bytes", page::MAX_NAME_LEN)
        } else {
            return Ok(());
        };
        Err(SetupError::new(problem))
    }

    pub(crate) fn location_name(&self) -> String {
        let host_name = || std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
        self.location.clone().or_else(host_name).as_deref().unwrap_or("middleware").trim().to_owned()
    }
}

/// `[reader]`: how to read probes whose entries do not say otherwise.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reader {
    /// The port of probes that are listed by address.
    pub port: u16,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
    pub name: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    /// The CA of probes without a fingerprint, in place of the system's roots.
    pub ca_file: Option<PathBuf>,
    /// With `key`, what to show to probes that ask for a client certificate.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Read probes without a fingerprint over plain HTTP, and allow `http://` beyond loopback.
    pub insecure_plain_http: bool,
}

impl Default for Reader {
    fn default() -> Self {
        Self {
            port: PROBE_PORT,
            token: None,
            token_file: None,
            name: None,
            password: None,
            password_file: None,
            ca_file: None,
            certificate: None,
            key: None,
            insecure_plain_http: false,
        }
    }
}

impl Reader {
    pub(crate) fn credentials(&self) -> Result<Credentials, SetupError> {
        let Self { token, token_file, name, password, password_file, .. } = self.clone();
        let user = User {
            name,
            password,
            password_file,
            tokens: Vec::from_iter(token),
            token_file,
            ..User::default()
        };
        let in_section = |error| SetupError::new(format!("[reader]: {error}"));
        let token = user.all_tokens().map_err(in_section)?.into_iter().next().map(Credentials::Bearer);
        let login =
            user.login().map_err(in_section)?.map(|(name, password)| Credentials::Basic { name, password });
        Ok(token.or(login).unwrap_or_default())
    }

    /// Reads the files once, so that a mistake shows at the start and not at the first probe.
    pub(crate) fn tls(&self) -> Result<(Trust, Option<ClientCertificate>), SetupError> {
        let own = match (self.certificate.clone(), self.key.clone()) {
            (Some(certificate), Some(key)) => Some(ClientCertificate { certificate, key }),
            (None, None) => None,
            _ => return Err(SetupError::new("`reader.certificate` and `reader.key` go together; set both")),
        };
        let trust = self.ca_file.clone().map(Trust::CaFile);
        if trust.is_some() || own.is_some() {
            trust.clone().unwrap_or_default().client_config(own.as_ref())?;
        }
        Ok((trust.unwrap_or_default(), own))
    }
}
