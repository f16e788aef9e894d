//! How lists of zones differ, in few words however long they are. No I/O.

use catchment_protocol::simple::{ConfigState, ZonesDigest, ZonesHeld};
use catchment_protocol::zone::{ZoneName, Zones};

use super::difference::Sheet;
use super::{Kind, Problem};
use crate::{Error, Result};

/// The name of the setting in a difference, and of the field in a file or a form.
pub(super) const ZONES: &str = "zones";
/// The text after which a difference only counts the other names.
const LISTED_BYTES: usize = 160;
const OLD_PROBE: &str = "the probe is too old to count zones; upgrade it";
const OLD_MIDDLEWARE: &str = "the middleware is too old to pass zones on; upgrade it";

pub(crate) fn parse_zones(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Zones> {
    Zones::parse(names).map_err(|error| Error::invalid(ZONES, error))
}

/// The zones that a push gives to every probe.
pub(super) struct WantedZones {
    pub list: Zones,
    digest: ZonesDigest,
}

impl WantedZones {
    pub fn new(list: Zones) -> Self {
        Self { digest: ZonesDigest::of(&list), list }
    }

    pub fn are_in(&self, state: &ConfigState) -> bool {
        state.zones_held() == ZonesHeld::Known(&self.digest)
    }

    /// Whether a probe can take zones, and has others.
    pub fn differ_from(&self, state: &ConfigState) -> bool {
        matches!(state.zones_held(), ZonesHeld::Known(held) if *held != self.digest)
    }

    /// Why a probe cannot get these zones, if it needs any.
    pub fn obstacle(&self, state: &ConfigState, probe: Option<&str>, kind: Kind) -> Option<Problem> {
        let (probe, message) = match (state.zones_held(), kind) {
            _ if self.list.is_empty() => return None,
            (ZonesHeld::Known(_), _) => return None,
            (ZonesHeld::ServiceTooOld, Kind::Stack) => (None, OLD_MIDDLEWARE),
            _ => (probe, OLD_PROBE),
        };
        Some(Problem { probe: probe.map(catchment_protocol::one_line), message: message.into() })
    }
}

impl Problem {
    /// Whether the service was read, and only lacks the support for zones.
    pub(crate) fn is_age(&self) -> bool {
        [OLD_PROBE, OLD_MIDDLEWARE].contains(&self.message.as_str())
    }
}

/// The first of the zones that `others` lacks, and how many more there are.
fn lacking(zones: &Zones, others: &Zones) -> String {
    let is_lacking = |zone: &&ZoneName| others.as_slice().binary_search(zone).is_err();
    let (mut names, mut text) = (zones.as_slice().iter().filter(is_lacking), String::new());
    while text.len() < LISTED_BYTES
        && let Some(name) = names.next()
    {
        text.extend([if text.is_empty() { "" } else { ", " }, name.as_str()]);
    }
    match names.count() {
        0 => text,
        more => format!("{text} and {more} more"),
    }
}

fn summary(digest: &ZonesDigest) -> String {
    let start = digest.sha256.get(..8).unwrap_or_default();
    if digest.count == 0 { String::new() } else { format!("a list of {} (SHA-256 {start}…)", digest.count) }
}

impl Sheet<'_> {
    fn zones(&mut self, old: &Zones, new: &Zones) {
        self.setting(ZONES, &lacking(old, new), &lacking(new, old));
    }

    pub fn wanted_zones(&mut self, old: Option<&Zones>, new: Option<&Zones>) {
        let whole = |zones: Option<&Zones>| match zones {
            None => "(left to each probe)".to_owned(),
            Some(zones) if zones.is_empty() => "(none)".to_owned(),
            Some(zones) => lacking(zones, &Zones::default()),
        };
        match old.zip(new) {
            Some((old, new)) => self.zones(old, new),
            None => self.setting(ZONES, &whole(old), &whole(new)),
        }
    }

    /// A probe gives a long list only as its digest.
    pub fn held_zones(&mut self, state: &ConfigState, wanted: &WantedZones) {
        match (state.zones_held(), &state.zones) {
            _ if !wanted.differ_from(state) => {}
            (ZonesHeld::Known(held), None) if held.count == 0 => self.zones(&Zones::default(), &wanted.list),
            (ZonesHeld::Known(held), Some(list)) if ZonesDigest::of(list) == *held => {
                self.zones(list, &wanted.list);
            }
            (ZonesHeld::Known(held), _) => self.setting(ZONES, &summary(held), &summary(&wanted.digest)),
            _ => {}
        }
    }
}
