//! Zones in the requests and the answers of `/config`.

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Deserializer, Serialize};

use crate::wire::anycast::Anycasts;
use crate::wire::zone::Zones;

/// With 128 probes, lists of this much text still fit the answer that a reader takes from a middleware.
const SHORT_LIST_BYTES: usize = 16 << 10;

/// The body of `POST /config`. What it leaves out stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Given")]
#[non_exhaustive]
pub struct ConfigChange {
    /// An older probe or middleware refuses a change without this, and passes over `zones`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anycast: Option<Anycasts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zones: Option<Zones>,
}

impl ConfigChange {
    pub fn new(anycast: Anycasts, zones: Option<Zones>) -> Self {
        Self { anycast: Some(anycast), zones }
    }
}

#[derive(Deserialize)]
struct Given {
    anycast: Option<Anycasts>,
    zones: Option<Zones>,
}

impl TryFrom<Given> for ConfigChange {
    type Error = &'static str;

    fn try_from(Given { anycast, zones }: Given) -> Result<Self, Self::Error> {
        if anycast.is_none() && zones.is_none() {
            return Err("missing field `anycast`; give `anycast`, `zones` or both");
        }
        Ok(Self { anycast, zones })
    }
}

/// The parameters of `/config`.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ConfigQuery {
    /// Asks that each probe's answer has a [`ZonesDigest`], and is short.
    pub digest: bool,
}

impl ConfigQuery {
    pub const DIGEST: Self = Self { digest: true };
}

/// Tells sets of zones apart without listing them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ZonesDigest {
    pub count: usize,
    /// Of the names in order, each followed by a line feed.
    pub sha256: String,
}

impl ZonesDigest {
    pub fn of(zones: &Zones) -> Self {
        let mut hash = Context::new(&SHA256);
        for zone in zones.as_slice() {
            hash.update(zone.as_str().as_bytes());
            hash.update(b"\n");
        }
        Self { count: zones.as_slice().len(), sha256: hex::encode(hash.finish()) }
    }
}

/// A probe's answer to every request to `/config`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ConfigState {
    pub anycast: Anycasts,
    /// Left out if there are none, or if the list is long and a digest stands for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zones: Option<Zones>,
    /// A middleware writes `null` for a probe that was asked for a digest and gave none.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    zones_digest: Option<Option<ZonesDigest>>,
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<ZonesDigest>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// What an answer to [`ConfigQuery::DIGEST`] says of a probe's zones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ZonesHeld<'a> {
    Known(&'a ZonesDigest),
    /// The service that was asked, a probe or a middleware, is too old for zones.
    ServiceTooOld,
    /// The middleware knows zones, but this probe behind it is too old.
    ProbeTooOld,
}

impl ConfigState {
    pub fn new(anycast: Anycasts, zones: Zones, query: ConfigQuery) -> Self {
        let zones_digest = query.digest.then(|| Some(ZonesDigest::of(&zones)));
        let mut state = Self { anycast, zones: (!zones.is_empty()).then_some(zones), zones_digest };
        if query.digest {
            state.shorten();
        }
        state
    }

    /// A probe's answer as a middleware passes it on. Of several probes, long lists give way to digests.
    #[must_use]
    pub fn forwarded(mut self, query: ConfigQuery, probes: usize) -> Self {
        if self.list_bytes() * probes > SHORT_LIST_BYTES * crate::wire::page::MAX_SERVERS {
            self.shorten();
        }
        self.zones_digest = self.zones_digest.or(query.digest.then_some(None));
        self
    }

    fn list_bytes(&self) -> usize {
        self.zones.iter().flat_map(Zones::as_slice).map(|zone| zone.as_str().len() + 3).sum()
    }

    fn shorten(&mut self) {
        if self.list_bytes() > SHORT_LIST_BYTES {
            self.zones_digest = self.zones.take().map(|zones| Some(ZonesDigest::of(&zones)));
        }
    }

    pub fn zones_held(&self) -> ZonesHeld<'_> {
        match &self.zones_digest {
            Some(Some(digest)) => ZonesHeld::Known(digest),
            Some(None) => ZonesHeld::ProbeTooOld,
            None => ZonesHeld::ServiceTooOld,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(state: &ConfigState) -> ConfigState {
        serde_json::from_slice(&serde_json::to_vec(state).unwrap()).unwrap()
    }

    #[test]
    fn an_old_probe_an_old_middleware_and_no_zones_are_told_apart() {
        let (query, old) =
            (ConfigQuery { digest: true }, serde_json::from_str(r#"{"anycast": {}}"#).unwrap());
        assert_eq!(sent(&old).zones_held(), ZonesHeld::ServiceTooOld);
        assert_eq!(sent(&old.forwarded(query, 3)).zones_held(), ZonesHeld::ProbeTooOld);
        let new = ConfigState::new(Anycasts::default(), Zones::default(), query).forwarded(query, 3);
        assert_eq!(sent(&new).zones_held(), ZonesHeld::Known(&ZonesDigest::of(&Zones::default())));
    }

    #[test]
    fn a_large_stack_gives_digests_in_place_of_long_lists() {
        let (zones, plain) =
            (Zones::parse((0..10_000).map(|n| format!("z{n}.example"))).unwrap(), Default::default());
        let state = ConfigState::new(Anycasts::default(), zones.clone(), plain);
        assert_eq!(state.clone().forwarded(plain, 3).zones, Some(zones.clone()));
        let short = state.forwarded(plain, 30);
        assert_eq!((&short.zones, short.zones_held()), (&None, ZonesHeld::Known(&ZonesDigest::of(&zones))));
    }
}
