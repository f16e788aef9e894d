//! How a location or a server is doing, in a word and a colour.

use crate::Collector;
use crate::fleet::{Kind, Plan};
use crate::pull::{LocationStatus, ServerStatus};
use crate::web::{Cell, Tone};

pub(super) struct State {
    pub word: String,
    pub tone: Tone,
    pub detail: String,
}

pub(super) fn status_of(collector: &Collector, plan: &Plan) -> Option<LocationStatus> {
    collector.puller.status().into_iter().find(|status| Some(status.id) == plan.id)
}

impl State {
    fn new(word: impl Into<String>, tone: Tone, detail: impl Into<String>) -> Self {
        Self { word: word.into(), tone, detail: detail.into() }
    }

    pub fn of_location(plan: &Plan, status: Option<&LocationStatus>, running: bool) -> Self {
        let status = match status {
            _ if !running => return Self::new("Stopped", Tone::Neutral, ""),
            None => return Self::new("Connecting", Tone::Neutral, ""),
            Some(LocationStatus { error: Some(error), .. }) => return Self::new("Failing", Tone::Bad, error),
            Some(status) => status,
        };
        let names = |is: fn(&ServerStatus) -> bool| {
            Vec::from_iter(
                status.servers.iter().filter(|(_, server)| is(server)).map(|(name, _)| name.as_str()),
            )
        };
        let (down, skewed) = (names(|server| server.error.is_some()), names(ServerStatus::clock_is_off));
        if plan.probes.keys().any(|name| !status.servers.contains_key(name)) {
            Self::new("Needs a push", Tone::Warning, "")
        } else if status.servers.is_empty() && plan.link.kind == Kind::Stack {
            Self::new("No probes", Tone::Warning, "")
        } else if !down.is_empty() {
            let tone = if down.len() == status.servers.len() { Tone::Bad } else { Tone::Warning };
            Self::new(format!("{} of {} down", down.len(), status.servers.len()), tone, down.join(", "))
        } else if !skewed.is_empty() {
            Self::new("Clock off", Tone::Warning, skewed.join(", "))
        } else if status.catching_up {
            Self::new("Catching up", Tone::Neutral, "")
        } else {
            Self::new("Collecting", Tone::Good, "")
        }
    }

    pub fn of_server(name: &str, location: Option<&LocationStatus>, running: bool) -> Self {
        let Some(location) = location.filter(|location| running && location.error.is_none()) else {
            return Self::new("Unknown", Tone::Neutral, "");
        };
        match location.servers.get(name) {
            None => Self::new("Not pushed yet", Tone::Warning, ""),
            Some(ServerStatus { error: Some(error), .. }) => Self::new("Down", Tone::Bad, error),
            Some(server) if server.clock_is_off() => {
                let detail = format!("{:+} s from the collector's; check NTP", server.clock_skew_ms / 1000);
                Self::new("Clock off", Tone::Warning, detail)
            }
            Some(_) => Self::new("Up", Tone::Good, ""),
        }
    }

    pub fn cell(self) -> Cell {
        Cell::badge(self.word, self.tone).detail(self.detail).class("state")
    }
}
