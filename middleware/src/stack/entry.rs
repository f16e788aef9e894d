//! From an entry in the probe list to the endpoint that it means.

use std::error::Error;
use std::time::Duration;

use catchment_protocol::SetupError;
use catchment_protocol::anycast::Addresses;
use catchment_protocol::link::{Credentials, Endpoint, address_urls, parse_url};
use catchment_protocol::page::{self, MAX_NAME_LEN};
use catchment_protocol::secret::Secret;
use catchment_protocol::simple::ProbeEntry;
use catchment_protocol::tls::{Fingerprint, Trust};

use crate::Settings;

/// What `[reader]` gives every probe.
pub(super) struct Defaults {
    endpoint: Endpoint,
    port: u16,
}

impl Defaults {
    pub(super) fn new(settings: &Settings) -> Result<Self, SetupError> {
        let (trust, client_certificate) = settings.reader.tls()?;
        let endpoint = Endpoint {
            urls: Vec::new(),
            credentials: settings.reader.credentials()?,
            trust,
            client_certificate,
            timeout: Duration::from_secs_f64(settings.settings.timeout),
            insecure_plain_http: settings.reader.insecure_plain_http,
        };
        Ok(Self { endpoint, port: settings.reader.port })
    }

    /// The entry in its usual spelling, and its endpoint.
    pub(super) fn resolve(
        &self,
        name: &str,
        given: &ProbeEntry,
    ) -> Result<(ProbeEntry, Endpoint), Box<dyn Error>> {
        if !page::is_name(name) {
            return Err(format!("a name is printable text of 1 to {MAX_NAME_LEN} bytes").into());
        }
        if name == "login" {
            return Err("that name is kept for credentials in a request's body; choose another".into());
        }
        let addresses = Addresses::parse(&given.ipv4, &given.ipv6)?;
        let url = filled(given.url.as_deref()).map(|text| parse_url(text, self.port)).transpose()?;
        let pins = Fingerprint::parse_list(given.fingerprint.as_deref().unwrap_or_default())?;
        let entry = ProbeEntry {
            ipv4: addresses.ipv4.map(|address| address.to_string()).unwrap_or_default(),
            ipv6: addresses.ipv6.map(|address| address.to_string()).unwrap_or_default(),
            url: url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned()),
            fingerprint: (!pins.is_empty()).then(|| Fingerprint::format_list(&pins)),
            token: filled(given.token.as_ref().map(Secret::expose)).map(Secret::new),
            has_token: false,
        };
        let mut endpoint = self.endpoint.clone();
        if let Some(token) = &entry.token {
            endpoint.credentials = Credentials::Bearer(token.clone());
        }
        let tls = if pins.is_empty() {
            // A probe on loopback speaks plain HTTP unless it is told otherwise.
            let local =
                endpoint.trust == Trust::System && addresses.iter().all(|address| address.is_loopback());
            !(local || endpoint.insecure_plain_http)
        } else {
            endpoint.trust = Trust::Pins(pins);
            true
        };
        if entry.fingerprint.is_some() && url.as_ref().is_some_and(|url| url.scheme() == "http") {
            return Err("plain HTTP has no fingerprint; use https://, or set \"fingerprint\" to \"\"".into());
        }
        endpoint.urls = url.map_or_else(|| address_urls(addresses, self.port, tls), |url| vec![url]);
        Ok((entry, endpoint))
    }
}

fn filled(text: Option<&str>) -> Option<&str> {
    text.map(str::trim).filter(|text| !text.is_empty())
}
