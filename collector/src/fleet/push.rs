//! Sending the wanted settings to the servers that differ.

use std::collections::BTreeMap;

use catchment_protocol::anycast::Anycasts;
use catchment_protocol::link::{Link, LinkError};
use catchment_protocol::one_line;
use catchment_protocol::process::error_line;
use catchment_protocol::simple::{ConfigChange, ConfigState, Outcome, PROBES_PATH, ProbeList};
use serde::Serialize;
use utoipa::ToSchema;

use super::difference::{Sheet, for_the_log};
use super::remote::{Configs, change_configs, read_configs};
use super::zones::WantedZones;
use super::{Difference, Kind, Plan, Problem, Remote};
use crate::Result;

/// What a push did at one location.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Pushed {
    pub location: String,
    pub outcome: PushOutcome,
    /// The changes that the servers confirmed. A failed push may have made some.
    pub changes: Vec<Difference>,
    pub problems: Vec<Problem>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PushOutcome {
    /// Nothing differed, so nothing was sent.
    Same,
    Updated,
    /// The location, or at least one of its probes, could not be read or changed.
    Failed,
}

impl Remote {
    /// Pushes to those of the named locations that differ, or of all if none is named.
    pub async fn push(&self, only: &[String], actor: &str) -> Result<Vec<Pushed>> {
        self.visit(only, |name, plan| async move {
            let (mut changes, mut problems, mut tokens) = (Vec::new(), Vec::new(), None);
            if let Err(error) = self.push_location(name, plan, &mut changes, &mut problems, &mut tokens).await
            {
                problems.push(Problem { probe: None, message: error_line(&*error) });
            }
            changes.sort_by(|a, b| a.probe.cmp(&b.probe));
            let outcome = match (problems.is_empty(), changes.is_empty()) {
                (false, _) => PushOutcome::Failed,
                (true, false) => PushOutcome::Updated,
                (true, true) => PushOutcome::Same,
            };
            self.store.control.by(actor).note_push(plan.id.zip(tokens), for_the_log(&changes)).await?;
            Ok(Pushed { location: name.into(), outcome, changes, problems })
        })
        .await
    }

    async fn push_location(
        &self,
        location: &str,
        plan: &Plan,
        changes: &mut Vec<Difference>,
        problems: &mut Vec<Problem>,
        tokens: &mut Option<BTreeMap<String, String>>,
    ) -> anyhow::Result<()> {
        anyhow::ensure!(!plan.is_damaged, "its saved settings are damaged; check them and save them again");
        let link = self.link(plan)?;
        // The list goes first, so that new probes get their anycasts in the same push.
        let list = self.list_change(&link, location, plan).await?;
        if !list.differences.is_empty() {
            link.post::<ProbeList>(PROBES_PATH, &list.wanted).await?;
            changes.extend(list.differences);
        }
        *tokens = (!list.wanted.is_empty()).then_some(list.token_digests);

        let mut push = Push { link: &link, location, kind: plan.link.kind, changes, problems };
        let configs = push.anycasts(self.fleet.announced_by(plan)).await?;
        // Zones go by themselves, so that a probe which is too old or too small for them gets its anycasts.
        if let Some(zones) = &self.zones {
            push.zones(configs, zones).await?;
        }
        Ok(())
    }
}

/// A push to the probes of one location.
struct Push<'a> {
    link: &'a Link,
    location: &'a str,
    kind: Kind,
    changes: &'a mut Vec<Difference>,
    problems: &'a mut Vec<Problem>,
}

impl Push<'_> {
    fn sheet<'a>(&'a mut self, probe: Option<&'a str>) -> Sheet<'a> {
        Sheet { location: Some(self.location), probe, found: self.changes }
    }

    fn fail(&mut self, probe: Option<&str>, message: &str) {
        self.problems.push(Problem { probe: probe.map(one_line), message: one_line(message) });
    }

    /// Gives what the probes have afterwards.
    async fn anycasts(&mut self, wanted: Anycasts) -> Result<Configs, LinkError> {
        let before = read_configs(self.link, self.kind).await?;
        let differs = |outcome: &Outcome<ConfigState>| matches!(outcome, Outcome::Answered(config) if config.anycast != wanted);
        let after = if before.values().any(differs) {
            change_configs(self.link, self.kind, &ConfigChange::new(wanted.clone(), None)).await?
        } else {
            before.clone()
        };
        for (name, outcome) in &after {
            let probe = name.as_deref();
            match (outcome, before.get(name)) {
                (Outcome::Failed { error }, _) => self.fail(probe, error),
                _ if differs(outcome) => self.fail(probe, "it answered with other anycasts than it was sent"),
                (_, Some(Outcome::Answered(old))) => self.sheet(probe).anycasts(&old.anycast, &wanted),
                _ => {}
            }
        }
        Ok(after)
    }

    /// A probe that failed in `before` has been reported.
    async fn zones(&mut self, before: Configs, wanted: &WantedZones) -> Result<(), LinkError> {
        let mut differing = Vec::new();
        for (probe, outcome) in before {
            let Outcome::Answered(old) = outcome else { continue };
            self.problems.extend(wanted.obstacle(&old, probe.as_deref(), self.kind));
            differing.extend(wanted.differ_from(&old).then_some((probe, old)));
        }
        self.problems.dedup();
        if differing.is_empty() {
            return Ok(());
        }
        let mut change = ConfigChange::default();
        change.zones = Some(wanted.list.clone());
        let after = change_configs(self.link, self.kind, &change).await?;
        for (name, old) in differing {
            let probe = name.as_deref();
            match after.get(&name) {
                Some(Outcome::Failed { error }) => self.fail(probe, error),
                Some(Outcome::Answered(new)) if wanted.are_in(new) => {
                    self.sheet(probe).held_zones(&old, wanted)
                }
                _ => self.fail(probe, "it answered with other zones than it was sent"),
            }
        }
        Ok(())
    }
}
