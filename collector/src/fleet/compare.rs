//! What differs between the wanted fleet and its servers.

use std::collections::{BTreeMap, BTreeSet};

use catchment_protocol::link::Link;
use catchment_protocol::one_line;
use catchment_protocol::process::error_line;
use catchment_protocol::secret::Secret;
use catchment_protocol::simple::{Outcome, ProbeEntry, ProbeList};
use serde::Serialize;
use utoipa::ToSchema;

use super::difference::{Sheet, keys};
use super::remote::{read_configs, read_probes};
use super::{Difference, Kind, Plan, ProbeDescription, ProbePlan, Remote};
use crate::Result;
use crate::control::Control;
use crate::control::fleet::Recipient;

/// One location. It agrees with the fleet if both lists are empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct Comparison {
    pub location: String,
    /// `old` is what the server has, and `new` what a push would give it.
    pub differences: Vec<Difference>,
    pub problems: Vec<Problem>,
}

/// Why a location or one of its probes could not be read, or cannot count zones.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = ServerProblem)]
pub struct Problem {
    pub probe: Option<String>,
    pub message: String,
}

/// How a middleware's list must change.
#[derive(Default)]
pub(super) struct ListChange {
    pub differences: Vec<Difference>,
    pub wanted: ProbeList,
    pub token_digests: BTreeMap<String, String>,
}

impl Remote {
    /// Compares the named locations, or all if none is named. It changes nothing.
    pub async fn compare(&self, only: &[String]) -> Result<Vec<Comparison>> {
        self.visit(only, |name, plan| async move {
            let mut comparison = Comparison { location: name.into(), ..Comparison::default() };
            if let Err(error) = self.compare_location(plan, &mut comparison).await {
                comparison.problems.push(Problem { probe: None, message: error_line(&*error) });
            }
            comparison.differences.sort_by(|a, b| a.probe.cmp(&b.probe));
            Ok(comparison)
        })
        .await
    }

    async fn compare_location(&self, plan: &Plan, comparison: &mut Comparison) -> anyhow::Result<()> {
        let Comparison { location, differences, problems } = comparison;
        let (link, wanted) = (self.link(plan)?, self.fleet.announced_by(plan));
        *differences = self.list_change(&link, location, plan).await?.differences;
        for (probe, outcome) in read_configs(&link, plan.link.kind).await? {
            let leaving =
                !plan.probes.is_empty() && probe.as_ref().is_some_and(|name| !plan.probes.contains_key(name));
            match outcome {
                _ if leaving => {}
                Outcome::Answered(config) => {
                    let mut sheet =
                        Sheet { location: Some(location), probe: probe.as_deref(), found: differences };
                    sheet.anycasts(&config.anycast, &wanted);
                    if let Some(zones) = &self.zones {
                        sheet.held_zones(&config, zones);
                        problems.extend(zones.obstacle(&config, probe.as_deref(), plan.link.kind));
                    }
                }
                // Its entry is about to change, which may well be the cure.
                Outcome::Failed { .. } if differences.iter().any(|known| known.probe == probe) => {}
                Outcome::Failed { error } => {
                    problems
                        .push(Problem { probe: probe.as_deref().map(one_line), message: one_line(&error) });
                }
            }
        }
        // Every probe behind an old middleware has the same problem.
        problems.dedup();
        Ok(())
    }

    pub(super) async fn list_change(
        &self,
        link: &Link,
        location: &str,
        plan: &Plan,
    ) -> anyhow::Result<ListChange> {
        let mut change = ListChange::default();
        let (Kind::Stack, false, Some(id)) = (plan.link.kind, plan.probes.is_empty(), plan.id) else {
            return Ok(change);
        };
        let (listed, pushed) = (read_probes(link).await?, self.store.control.pushed_tokens(id).await?);
        for name in keys(&listed, &plan.probes) {
            let (entry, probe) = (listed.get(name), plan.probes.get(name));
            let old = entry.map(describe).unwrap_or_default();
            let new = probe.map(ProbePlan::describe).unwrap_or_default();
            let mut sheet =
                Sheet { location: Some(location), probe: Some(name), found: &mut change.differences };
            sheet.probe_address(&old, &new);
            let Some(probe) = probe else { continue };

            let has_token = entry.is_some_and(|entry| entry.has_token);
            let digest = probe.token.as_ref().map(|token| digest(&self.store.control, token));
            // A token that was set on the middleware itself stays, unless it would go to a stranger.
            let foreign_stays =
                !pushed.contains_key(name) && Recipient::of_probe(&old).covers(&Recipient::of_probe(&new));
            let remove = digest.is_none() && has_token && !foreign_stays;
            if remove || (digest.is_some() && !(has_token && digest.as_ref() == pushed.get(name))) {
                sheet.changed_secret("token", has_token, digest.is_some());
            }
            change.token_digests.extend(digest.map(|digest| (name.clone(), digest)));
            let entry = ProbeEntry {
                ipv4: new.ipv4,
                ipv6: new.ipv6,
                url: Some(new.url).filter(|url| !url.is_empty()),
                fingerprint: Some(new.fingerprint),
                token: probe.token.clone().or(remove.then(|| Secret::new(""))),
                has_token: false,
            };
            change.wanted.insert(name.clone(), entry);
        }
        Ok(change)
    }
}

/// The probes of a stack whose token has changed since the last push.
pub(crate) async fn unpushed_tokens(control: &Control, plan: &Plan) -> Result<BTreeSet<String>> {
    let Some(id) = plan.id.filter(|_| !plan.probes.is_empty()) else { return Ok(BTreeSet::new()) };
    let pushed = control.pushed_tokens(id).await?;
    let changed = plan.probes.iter().filter(|(name, probe)| {
        probe.token.as_ref().map(|token| digest(control, token)).as_ref() != pushed.get(*name)
    });
    Ok(changed.map(|(name, _)| name.clone()).collect())
}

fn digest(control: &Control, token: &Secret) -> String {
    hex::encode(control.vault().derive(&format!("pushed token {}", token.expose())))
}

fn describe(entry: &ProbeEntry) -> ProbeDescription {
    let ProbeEntry { ipv4, ipv6, url, fingerprint, .. } = entry.clone();
    let (url, fingerprint) = (url.unwrap_or_default(), fingerprint.unwrap_or_default());
    ProbeDescription { url, ipv4, ipv6, fingerprint, ..ProbeDescription::default() }
}
