//! Speaking to the fleet's servers about their settings.

use std::collections::BTreeMap;
use std::time::Duration;

use catchment_protocol::link::{Link, LinkError, LinkErrorKind, Method, Request};
use catchment_protocol::simple::{
    ByProbe, ConfigChange, ConfigQuery, ConfigState, Outcome, PROBES_PATH, ProbeList,
};
use catchment_protocol::tls::ClientCertificate;
use futures_util::{StreamExt, stream};
use serde::Deserialize;

use super::zones::WantedZones;
use super::{Fleet, Kind, Plan, Wanted};
use crate::Result;
use crate::control::fleet::Location;
use crate::pull::PullSettings;
use crate::storage::Storage;

/// The servers, and the fleet as it was wanted when this was made.
pub struct Remote {
    pub(super) store: Storage,
    pub(super) fleet: Fleet,
    pub(super) zones: Option<WantedZones>,
    pub(super) timeout: Duration,
    client_certificate: Option<ClientCertificate>,
    concurrency: usize,
}

/// Each probe's anycasts and zones, or its error. A standalone server's probe has no name.
pub(super) type Configs = BTreeMap<Option<String>, Outcome<ConfigState>>;

#[derive(Deserialize)]
#[serde(untagged)]
enum ConfigAnswer {
    Probe(ConfigState),
    Middleware(ByProbe<ConfigState>),
}

impl ConfigAnswer {
    fn of(self, kind: Kind) -> Result<Configs, LinkError> {
        match (self, kind) {
            (Self::Probe(config), Kind::Standalone) => Ok([(None, Outcome::Answered(config))].into()),
            (Self::Middleware(probes), Kind::Stack) => {
                Ok(probes.into_iter().map(|(name, outcome)| (Some(name), outcome)).collect())
            }
            (_, kind) => Err(wrong_kind(kind)),
        }
    }
}

fn wrong_kind(kind: Kind) -> LinkError {
    let message = match kind {
        Kind::Stack => "no middleware answers there; check the port, or make the location standalone",
        Kind::Standalone => "a middleware answers there; make the location a stack",
    };
    LinkError::new(LinkErrorKind::Setup, message)
}

impl Remote {
    pub async fn new(store: &Storage, settings: &PullSettings) -> Result<Self> {
        let Wanted { fleet, zones } = store.control.wanted().await?;
        Ok(Self {
            store: store.clone(),
            fleet,
            zones: zones.map(WantedZones::new),
            timeout: store.control.schedule().await?.timeout(),
            client_certificate: settings.client_certificate(),
            concurrency: settings.concurrency.max(1),
        })
    }

    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    pub(super) fn link(&self, plan: &Plan) -> Result<Link, LinkError> {
        let location =
            Location { id: 0, name: String::new(), link: plan.link.clone(), secrets: plan.secrets.clone() };
        Link::new(location.endpoint(self.timeout, self.client_certificate.clone()))
    }

    /// Visits the named locations, or all if none is named, side by side. Answers are in the order of names.
    pub(super) async fn visit<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        only: &[String],
        visit: impl Fn(&'a str, &'a Plan) -> F,
    ) -> Result<Vec<T>> {
        only.iter().try_for_each(|name| self.fleet.location(name).map(drop))?;
        let mut visits = Vec::new();
        for (name, plan) in
            self.fleet.locations.iter().filter(|(name, _)| only.is_empty() || only.contains(name))
        {
            let (position, visit) = (visits.len(), visit(name, plan));
            visits.push(async move { (position, visit.await) });
        }
        let answers: BTreeMap<_, _> = stream::iter(visits).buffer_unordered(self.concurrency).collect().await;
        answers.into_values().collect()
    }
}

pub(super) async fn read_configs(link: &Link, kind: Kind) -> Result<Configs, LinkError> {
    link.json::<ConfigAnswer>(Request::config(Method::GET, ConfigQuery::DIGEST)).await?.of(kind)
}

pub(super) async fn change_configs(
    link: &Link,
    kind: Kind,
    change: &ConfigChange,
) -> Result<Configs, LinkError> {
    let request = Request::config(Method::POST, ConfigQuery::DIGEST).with_json(change)?;
    link.json::<ConfigAnswer>(request).await?.of(kind)
}

pub(super) async fn read_probes(link: &Link) -> Result<ProbeList, LinkError> {
    let not_found = |error: &LinkError| error.kind() == LinkErrorKind::Status(404);
    link.get(PROBES_PATH)
        .await
        .map_err(|error| if not_found(&error) { wrong_kind(Kind::Stack) } else { error })
}
