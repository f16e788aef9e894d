//! Answering a question about the servers' own figures.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::answer::{Answer, TallyRow};
use super::grouping::{Grouping, fields};
use super::groups::{MAX_GROUPS, too_many_groups};
use super::plan::{Plan, page};
use super::question::Question;
use super::selection::Selection;
use crate::blocking::compute;
use crate::model::{Family, Fields};
use crate::time::date_time;
use crate::traffic::Traffic;
use crate::traffic::cube::DAY_LEVEL;
use crate::{Error, Result};

impl Traffic {
    /// The counts of one family by label: those in `labels`, or all if it is empty. They can be grouped
    /// and filtered by time, location and server alone, and names not by server.
    pub async fn tallies(
        &self,
        family: Family,
        labels: &[&str],
        question: &Question,
    ) -> Result<Answer<TallyRow>> {
        let needed = Fields { rtt_band: false, ..fields(question) };
        if needed != (Fields { server: needed.server && family != Family::Names, ..Fields::default() }) {
            let message =
                "these figures are kept by time, location and server alone, and names not by server";
            return Err(Error::invalid("group_by", message));
        }
        let (question, labels) =
            (question.clone(), Vec::from_iter(labels.iter().map(|&label| label.to_owned())));
        let snapshot = self.snapshot().await?;
        let turn = self.lanes.turn(false).await?;
        compute(async move {
            let _turn = turn;
            let mut plan = Plan::new(&question, &snapshot.days().await?, false);
            let catalog = snapshot.catalog().await?;
            let (grouping, selection) =
                (Grouping::new(&question, &catalog), Selection::new(&question.filter, &catalog));
            let mut counts = HashMap::<Box<str>, HashMap<(i64, u16, u16), u64>>::default();
            let mut total_rows = 0;
            let spans = plan.spans(DAY_LEVEL);
            let scan = snapshot.scan_tallies(family, &spans, |start, tally| {
                let wanted = total_rows <= MAX_GROUPS
                    && (labels.is_empty() || labels.iter().any(|label| label == tally.label));
                if !wanted || !selection.has_place(tally.location, tally.server) {
                    return;
                }
                let (location, server) =
                    (grouping.locations.get(tally.location), grouping.servers.get(tally.server));
                let groups = match counts.get_mut(tally.label) {
                    Some(groups) => groups,
                    None => counts.entry(tally.label.into()).or_default(),
                };
                let count = groups.entry((plan.row_time(start), location, server)).or_default();
                total_rows += usize::from(*count == 0);
                *count = count.saturating_add(tally.count);
            });
            let damage = scan.await?;
            plan.notes.extend(damage);
            if total_rows > MAX_GROUPS {
                return Err(too_many_groups());
            }
            let all = counts.iter().flat_map(|(label, groups)| {
                groups.iter().map(move |(&(time, location, server), &count)| {
                    (time, Reverse(count), location, server, label)
                })
            });
            let rows = page(all.collect(), &question, |row| *row).into_iter();
            let rows = rows.map(|(time, Reverse(count), location, server, label)| TallyRow {
                time: plan.step_s.map(|_| date_time(time)),
                location: grouping.location_name(location, server),
                server: grouping.server_name(server),
                label: label.to_string(),
                count,
            });
            let rows = rows.collect();
            Ok(Answer { approximate: family == Family::Names, ..plan.answer(&question, rows, total_rows) })
        })
        .await
    }
}
