//! Where a server is, and how to speak to it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use url::Url;

use crate::SetupError;
use crate::tls::{ClientCertificate, Trust};
use crate::wire::anycast::Addresses;
use crate::wire::secret::Secret;

/// What a reader shows to be let in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Credentials {
    #[default]
    None,
    Bearer(Secret),
    Basic {
        name: String,
        password: Secret,
    },
}

/// One probe or middleware.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    /// Base URLs of the same server, in the order to try them.
    pub urls: Vec<Url>,
    pub credentials: Credentials,
    pub trust: Trust,
    pub client_certificate: Option<ClientCertificate>,
    /// The longest silence. A large answer that keeps coming may take twelve times as long.
    pub timeout: Duration,
    /// Allows `http://` beyond loopback.
    pub insecure_plain_http: bool,
}

impl Endpoint {
    /// Without credentials, trusting the system's roots, with a timeout of 5 seconds.
    pub fn new(urls: Vec<Url>) -> Self {
        Self {
            urls,
            credentials: Credentials::None,
            trust: Trust::System,
            client_certificate: None,
            timeout: Duration::from_secs(5),
            insecure_plain_http: false,
        }
    }

    pub(super) fn check(&self) -> Result<(), SetupError> {
        if self.urls.is_empty() {
            return Err(SetupError::new("no address is known; give a URL, or an IPv4 or IPv6 address"));
        }
        for url in &self.urls {
            check_url(url)?;
            let on_loopback = url.host_str().is_some_and(is_loopback_host);
            if url.scheme() == "http" && !on_loopback && !self.insecure_plain_http {
                return Err(SetupError::new(format!(
                    "{url} would send data and credentials in the clear; use https://, or allow insecure_plain_http"
                )));
            }
        }
        match &self.credentials {
            Credentials::Bearer(token) if !crate::auth::is_token(token) => {
                Err(SetupError::new(crate::auth::TOKEN_RULE))
            }
            _ => Ok(()),
        }
    }
}

/// Reads a base URL as people type it. A bare host gets `https://`, and `default_port` if it has none.
pub fn parse_url(text: &str, default_port: u16) -> Result<Url, SetupError> {
    let text = text.trim().trim_end_matches('/');
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let full = match text.parse() {
        Ok(address) => format!("https://{}", SocketAddr::new(address, default_port)),
        Err(_) if text.contains("://") => text.to_owned(),
        Err(_) if has_port || text.contains('/') => format!("https://{text}"),
        Err(_) => format!("https://{text}:{default_port}"),
    };
    let url = Url::parse(&full).map_err(|error| {
        SetupError::new(format!("not a URL ({error}); write it as https://192.0.2.1:{default_port}"))
    })?;
    check_url(&url).map(|()| url)
}

/// The base URLs of a server's addresses, IPv6 first.
pub fn address_urls(addresses: Addresses, port: u16, tls: bool) -> Vec<Url> {
    let scheme = if tls { "https" } else { "http" };
    let url = |address| Url::parse(&format!("{scheme}://{}", SocketAddr::new(address, port))).ok();
    let ordered = [addresses.ipv6.map(IpAddr::V6), addresses.ipv4.map(IpAddr::V4)];
    ordered.into_iter().flatten().filter_map(url).collect()
}

fn check_url(url: &Url) -> Result<(), SetupError> {
    let problem = if !url.username().is_empty() || url.password().is_some() {
        "a URL must not hold credentials; give them apart"
    } else if !["http", "https"].contains(&url.scheme()) {
        "the URL must start with https://"
    } else if url.query().is_some() || url.fragment().is_some() {
        "a base URL has no '?' or '#'; remove that part"
    } else {
        return Ok(());
    };
    Err(SetupError::new(problem))
}

/// Whether the host part of a URL can only mean this machine.
pub fn is_loopback_host(host: &str) -> bool {
    host.trim_end_matches('.').eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}
