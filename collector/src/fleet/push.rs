//! Sending the wanted settings to the servers that differ.

use std::collections::BTreeMap;

use catchment_protocol::one_line;
use catchment_protocol::process::error_line;
use catchment_protocol::simple::{CONFIG_PATH, Config, Outcome, PROBES_PATH, ProbeList};
use serde::Serialize;
use utoipa::ToSchema;

use super::difference::{Sheet, for_the_log};
use super::remote::{ConfigAnswer, read_configs};
use super::{Difference, Plan, Problem, Remote};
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
        let link = self.link(plan)?;
        // The list goes first, so that new probes get their anycasts in the same push.
        let list = self.list_change(&link, location, plan).await?;
        if !list.differences.is_empty() {
            link.post::<ProbeList>(PROBES_PATH, &list.wanted).await?;
            changes.extend(list.differences);
        }
        *tokens = (!list.wanted.is_empty()).then_some(list.token_digests);

        let wanted = Config { anycast: self.fleet.announced_by(plan) };
        let before = read_configs(&link, plan.link.kind).await?;
        let differs =
            |outcome: &Outcome<Config>| matches!(outcome, Outcome::Answered(config) if *config != wanted);
        let after = if before.values().any(differs) {
            link.post::<ConfigAnswer>(CONFIG_PATH, &wanted).await?.of(plan.link.kind)?
        } else {
            before.clone()
        };
        for (probe, outcome) in after {
            let message = match (outcome, before.get(&probe)) {
                (Outcome::Failed { error }, _) => one_line(&error),
                (outcome, _) if differs(&outcome) => {
                    "it answered with other anycasts than it was sent".into()
                }
                (_, Some(Outcome::Answered(old))) => {
                    let mut sheet =
                        Sheet { location: Some(location), probe: probe.as_deref(), found: changes };
                    sheet.anycasts(&old.anycast, &wanted.anycast);
                    continue;
                }
                _ => continue,
            };
            problems.push(Problem { probe: probe.as_deref().map(one_line), message });
        }
        Ok(())
    }
}
