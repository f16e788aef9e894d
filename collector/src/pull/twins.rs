//! One probe that is listed twice, which shows as two servers with one boot id. Each of its windows is
//! stored once, under whichever name brings it first, so both names get a chance share of its traffic.

use std::collections::{BTreeMap, HashMap};

use catchment_protocol::page::BootId;

use super::{Puller, Taken};
use crate::control::events::NewEvent;
use crate::control::fleet::Location;
use crate::held;

/// The servers of a location that answered, with their boot ids.
pub(super) type Boots = Vec<(String, BootId)>;

/// For each location and server that has a twin, that twin in words.
#[derive(Default)]
pub(crate) struct Twins(BTreeMap<(String, String), String>);

impl Twins {
    pub fn among<'a>(locations: impl Iterator<Item = (&'a str, &'a [(String, BootId)])>) -> Self {
        let (mut first_with, mut twins) = (HashMap::new(), BTreeMap::new());
        for (location, boots) in locations {
            for (server, boot_id) in boots {
                let (own, first) =
                    ((location, server), *first_with.entry(*boot_id).or_insert((location, server)));
                for (one, other) in [(own, first), (first, own)].into_iter().filter(|_| own != first) {
                    twins.insert((one.0.into(), one.1.clone()), format!("{} at {}", other.1, other.0));
                }
            }
        }
        Self(twins)
    }

    /// What to tell a person about a server that has a twin.
    pub fn problem(&self, location: &str, server: &str) -> Option<String> {
        let twin = self.0.get(&(location.into(), server.into()))?;
        Some(format!("This is the same probe as {twin}, and they split its traffic by chance; remove one"))
    }
}

impl Puller {
    /// As of the last pulls. A failing location is left out, since its probes may have moved.
    pub(crate) fn twins(&self) -> Twins {
        let (statuses, mut boots) = (held(self.status.lock()), held(self.boots.lock()));
        boots.retain(|id, _| statuses.contains_key(id));
        let answering = statuses.values().filter(|status| status.error.is_none());
        Twins::among(answering.filter_map(|status| Some((&*status.name, boots.get(&status.id)?.as_slice()))))
    }

    /// Notes who answered a pull, and gives an event for each newcomer that has a twin.
    pub(super) fn note_boots(&self, location: &Location, taken: &Taken) -> Vec<NewEvent> {
        let answered =
            taken.servers.iter().filter_map(|page| Some((page.name.clone(), page.probe.as_ref()?.boot_id)));
        let mut boots = Boots::from_iter(answered);
        let before = held(self.boots.lock()).insert(location.id, boots.clone()).unwrap_or_default();
        boots.retain(|boot| !before.contains(boot));
        if boots.is_empty() {
            return Vec::new();
        }
        let twins = self.twins();
        let events = boots.into_iter().filter_map(|(server, _)| {
            let message = twins.problem(&location.name, &server)? + ".";
            Some(NewEvent {
                kind: "probe_listed_twice",
                location: Some(location.id),
                server: Some(server),
                message,
            })
        });
        events.collect()
    }
}
