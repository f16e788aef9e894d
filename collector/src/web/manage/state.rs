//! How a location or a server is doing, in a word and a colour.

use std::collections::BTreeSet;

use crate::control::Control;
use crate::fleet::{self, Kind, Plan};
use crate::pull::{LocationStatus, ServerStatus, Twins};
use crate::web::{Cell, Tone};
use crate::{Collector, Result};

pub(super) struct State {
    pub word: String,
    pub tone: Tone,
    pub detail: String,
}

pub(super) fn status_of(collector: &Collector, plan: &Plan) -> Option<LocationStatus> {
    collector.puller.status().into_iter().find(|status| Some(status.id) == plan.id)
}

/// What the pulls have found.
pub(super) struct Live<'a> {
    pub running: bool,
    statuses: Vec<LocationStatus>,
    twins: Twins,
    control: &'a Control,
}

/// A location as it is wanted, and as it was found.
pub(super) struct Found<'a> {
    live: &'a Live<'a>,
    name: &'a str,
    plan: &'a Plan,
    pub status: Option<&'a LocationStatus>,
    unpushed_tokens: BTreeSet<String>,
}

impl<'a> Live<'a> {
    pub async fn read(collector: &'a Collector) -> Result<Self> {
        let (control, puller) = (&collector.store.control, &collector.puller);
        Ok(Self {
            running: control.schedule().await?.running,
            statuses: puller.status(),
            twins: puller.twins(),
            control,
        })
    }

    pub async fn location(&'a self, name: &'a str, plan: &'a Plan) -> Result<Found<'a>> {
        let status = self.statuses.iter().find(|status| Some(status.id) == plan.id);
        Ok(Found {
            live: self,
            name,
            plan,
            status,
            unpushed_tokens: fleet::unpushed_tokens(self.control, plan).await?,
        })
    }
}

impl Found<'_> {
    fn twin(&self, server: &str) -> Option<String> {
        self.live.twins.problem(self.name, server)
    }

    /// Why a server that the middleware lists is not listed as it is wanted.
    fn unpushed(&self, server: &str) -> Option<&'static str> {
        let is_removed = !self.plan.probes.is_empty() && !self.plan.probes.contains_key(server);
        is_removed
            .then_some("It was removed")
            .or(self.unpushed_tokens.contains(server).then_some("Its token has changed"))
    }

    pub fn state(&self) -> State {
        let status = match self.status {
            _ if !self.live.running => return State::new("Stopped", Tone::Neutral, ""),
            None => return State::new("Connecting", Tone::Neutral, ""),
            Some(LocationStatus { error: Some(error), .. }) => {
                return State::new("Failing", Tone::Bad, error);
            }
            Some(status) => status,
        };
        let names = |is: &dyn Fn(&str, &ServerStatus) -> bool| {
            let matching = status.servers.iter().filter(|(name, server)| is(name, server));
            Vec::from_iter(matching.map(|(name, _)| name.as_str()))
        };
        let (down, skewed) =
            (names(&|_, server| server.error.is_some()), names(&|_, server| server.clock_is_off()));
        let twice = names(&|name, _| self.twin(name).is_some());
        let mut unpushed = names(&|name, _| self.unpushed(name).is_some());
        unpushed.extend(
            self.plan.probes.keys().filter(|name| !status.servers.contains_key(*name)).map(String::as_str),
        );
        if !unpushed.is_empty() {
            State::new("Needs a push", Tone::Warning, unpushed.join(", "))
        } else if status.servers.is_empty() && self.plan.link.kind == Kind::Stack {
            State::new("No probes", Tone::Warning, "")
        } else if !down.is_empty() {
            let tone = if down.len() == status.servers.len() { Tone::Bad } else { Tone::Warning };
            State::new(format!("{} of {} down", down.len(), status.servers.len()), tone, down.join(", "))
        } else if !twice.is_empty() {
            State::new("Listed twice", Tone::Warning, twice.join(", "))
        } else if !skewed.is_empty() {
            State::new("Clock off", Tone::Warning, skewed.join(", "))
        } else if status.catching_up {
            State::new("Catching up", Tone::Neutral, "")
        } else {
            State::new("Collecting", Tone::Good, "")
        }
    }

    pub fn state_of(&self, name: &str) -> State {
        let Some(location) = self.status.filter(|location| self.live.running && location.error.is_none())
        else {
            return State::new("Unknown", Tone::Neutral, "");
        };
        let Some(server) = location.servers.get(name) else {
            return State::new("Not pushed yet", Tone::Warning, "");
        };
        if let Some(why) = self.unpushed(name) {
            let detail = server.error.as_ref().map_or(why.into(), |error| format!("{why}; {error}"));
            State::new("Needs a push", Tone::Warning, detail)
        } else if let Some(error) = &server.error {
            State::new("Down", Tone::Bad, error)
        } else if let Some(problem) = self.twin(name) {
            State::new("Listed twice", Tone::Warning, problem)
        } else if server.clock_is_off() {
            let detail = format!("{:+} s from the collector's; check NTP", server.clock_skew_ms / 1000);
            State::new("Clock off", Tone::Warning, detail)
        } else {
            State::new("Up", Tone::Good, "")
        }
    }
}

impl State {
    fn new(word: impl Into<String>, tone: Tone, detail: impl Into<String>) -> Self {
        Self { word: word.into(), tone, detail: detail.into() }
    }

    pub fn cell(self) -> Cell {
        Cell::badge(self.word, self.tone).detail(self.detail).class("state")
    }
}
