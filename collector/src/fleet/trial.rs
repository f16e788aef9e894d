//! Trying locations without changing anything: a new one before it is saved, or all as a pull would.

use std::collections::BTreeMap;
use std::time::Instant;

use catchment_protocol::link::{LinkError, LinkErrorKind, address_urls};
use catchment_protocol::one_line;
use catchment_protocol::page::{BootId, Page};
use catchment_protocol::process::error_line;
use catchment_protocol::simple::{Outcome, PROBE_PORT};
use catchment_protocol::tls::{Fingerprint, learn_fingerprint};
use chrono::Utc;
use futures_util::FutureExt;
use futures_util::future::select_ok;
use serde::Serialize;
use serde::de::IgnoredAny;
use url::Url;
use utoipa::ToSchema;

use super::remote::read_configs;
use super::{Address, Plan, Remote};
use crate::Result;
use crate::pull::{ServerStatus, Twins};

/// How a location answered.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Trial {
    /// It took the credentials, and is of the expected kind.
    Reached,
    /// Nothing vouches for its certificate, so no credentials were sent. Have a person confirm it.
    Untrusted {
        #[schema(value_type = String)]
        fingerprint: Fingerprint,
    },
    /// It refused the credentials.
    Denied {
        message: String,
    },
    Failed {
        message: String,
    },
}

/// Whether a location's windows can be pulled.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct LocationTest {
    pub location: String,
    pub took_ms: u64,
    /// Why the location itself failed.
    pub error: Option<String>,
    pub servers: Vec<ServerTest>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct ServerTest {
    pub name: String,
    pub version: Option<String>,
    /// Why it cannot be read, or what else needs mending.
    pub problem: Option<String>,
}

impl LocationTest {
    pub fn passed(&self) -> bool {
        self.error.is_none() && self.servers.iter().all(|server| server.problem.is_none())
    }
}

impl Remote {
    /// Tries a location, which need not be stored.
    pub async fn try_location(&self, plan: &Plan) -> Trial {
        let port = plan.link.urls.first().and_then(Url::port_or_known_default);
        let address = Address { port, ..plan.address.clone() };
        // Loopback addresses are taken to be plain, but a service there may have TLS turned on.
        let guessed_plain = address.url.is_none()
            && plan.link.urls.iter().all(|url| url.scheme() == "http")
            && !plan.link.insecure_plain_http;
        if guessed_plain && let Ok(fingerprint) = self.learn(&address).await {
            return Trial::Untrusted { fingerprint };
        }
        let reach = async { read_configs(&self.link(plan)?, plan.link.kind).await };
        let Err(error): Result<_, LinkError> = reach.await else { return Trial::Reached };
        let message = error.to_string();
        match error.kind() {
            LinkErrorKind::Untrusted => match self.learn(&address).await {
                Ok(fingerprint) => Trial::Untrusted { fingerprint },
                Err(_) => Trial::Failed { message },
            },
            LinkErrorKind::Denied => Trial::Denied { message },
            _ => Trial::Failed { message },
        }
    }

    /// The fingerprint that a server shows to the collector. Nothing is sent to it.
    pub async fn learn(&self, address: &Address) -> Result<Fingerprint, LinkError> {
        let urls = match &address.url {
            Some(url) => vec![url.clone()],
            None => address_urls(address.ips, address.port.unwrap_or(PROBE_PORT), true),
        };
        if urls.is_empty() {
            return Err(LinkError::new(LinkErrorKind::Setup, "give a URL, or an IPv4 or IPv6 address"));
        }
        let attempts = Vec::from_iter(urls.iter().map(|url| learn_fingerprint(url, self.timeout).boxed()));
        select_ok(attempts).await.map(|(fingerprint, _)| fingerprint)
    }

    /// Asks every location for windows, and stores none.
    pub async fn test(&self) -> Result<Vec<LocationTest>> {
        let visits = self.visit(&[], |name, plan| async move {
            let (began, mut boots) = (Instant::now(), Vec::new());
            let (servers, error) = match self.test_servers(plan, &mut boots).await {
                Ok(servers) if servers.is_empty() => {
                    (servers, Some("its middleware lists no probes; add them to the location".into()))
                }
                Ok(servers) => (servers, None),
                Err(error) => (Vec::new(), Some(error_line(&*error))),
            };
            let took_ms = began.elapsed().as_millis() as u64;
            Ok((LocationTest { location: name.into(), took_ms, error, servers }, (name, boots)))
        });
        let (mut tests, boots): (Vec<_>, Vec<_>) = visits.await?.into_iter().unzip();
        let twins = Twins::among(boots.iter().map(|(location, boots)| (*location, boots.as_slice())));
        for LocationTest { location, servers, .. } in &mut tests {
            for server in servers.iter_mut().filter(|server| server.problem.is_none()) {
                server.problem = twins.problem(location, &server.name);
            }
        }
        Ok(tests)
    }

    async fn test_servers(
        &self,
        plan: &Plan,
        boots: &mut Vec<(String, BootId)>,
    ) -> anyhow::Result<Vec<ServerTest>> {
        let link = self.link(plan)?;
        // A page does not wait for slow probes, but this does.
        let configs = read_configs(&link, plan.link.kind).await?;
        let cursor = self.store.control.cursor(plan.id.unwrap_or_default()).await?;
        let asked_ms = Utc::now().timestamp_millis();
        let received = link.fetch_page(Some(&cursor), Some(1)).await?;
        let answered_ms = Utc::now().timestamp_millis().max(asked_ms);
        let page: Page<IgnoredAny> = tokio::task::spawn_blocking(move || received.decode_page()).await??;

        let unlisted = "its middleware does not list it yet; push";
        let mut servers: BTreeMap<_, _> =
            plan.probes.keys().map(|name| (name.clone(), (None, Some(unlisted.to_owned())))).collect();
        for server in page.servers {
            boots.extend(server.probe.as_ref().map(|probe| (server.name.clone(), probe.boot_id)));
            let clock_ms = server.probe.as_ref().map_or(asked_ms, |probe| probe.clock_ms);
            let clock_skew_ms = clock_ms.saturating_sub(clock_ms.clamp(asked_ms, answered_ms));
            let problem = match (server.error, configs.get(&Some(server.name.clone()))) {
                (_, Some(Outcome::Failed { error })) => Some(one_line(error)),
                (Some(error), _) => Some(one_line(&error)),
                _ => ServerStatus { clock_skew_ms, ..ServerStatus::default() }.clock_is_off().then(|| {
                    format!(
                        "its clock is {} s off the collector's; check NTP on both",
                        clock_skew_ms.unsigned_abs() / 1000
                    )
                }),
            };
            servers.insert(server.name, (server.probe.map(|probe| one_line(&probe.version)), problem));
        }
        Ok(servers
            .into_iter()
            .map(|(name, (version, problem))| ServerTest { name, version, problem })
            .collect())
    }
}
