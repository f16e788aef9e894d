//! How long each server was watched in the steps of an answer, which turns its counts into rates.

use std::collections::BTreeSet;

use super::of_places;
use super::roster::{Roster, Server, server_of};
use super::timeline::{Expected, Timeline};
use crate::Result;
use crate::model::Family;
use crate::storage::Storage;
use crate::time::MINUTE_S;
use crate::traffic::{Answer, Dimension, Question, TallyRow};
use crate::web::format;

/// A note names no more servers than this.
const MAX_NAMED: usize = 12;

/// The range and the step that an answer has, which may be coarser than those asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Steps {
    from: i64,
    to: i64,
    step_s: Option<i64>,
}

impl Steps {
    pub fn of<R>(answer: &Answer<R>) -> Self {
        Self { from: answer.from.timestamp(), to: answer.to.timestamp(), step_s: answer.step_s }
    }
}

pub(super) struct Watched {
    pub steps: Steps,
    observed: Vec<TallyRow>,
    expected: Expected,
}

impl Watched {
    /// For the servers that `question` is about.
    pub async fn ask(store: &Storage, roster: &Roster, question: &Question, steps: Steps) -> Result<Self> {
        let (from, to) = (Some(steps.from), Some(steps.to));
        let by_server = of_places(question).by(&[Dimension::Location, Dimension::Server]);
        let between = |from, to| Question { from, to, step_s: steps.step_s, ..by_server.clone() };
        let within = between(from, to).by(&[Dimension::Time, Dimension::Location, Dimension::Server]);
        let (before, after) = (between(None, from), between(to, None));
        let (observed, earlier, mut later) =
            tokio::try_join!(observe(store, &within), servers(store, &before), servers(store, &after))?;
        later.extend(roster.servers());
        let (failing, settled, now) = (roster.failing(), roster.settled, roster.now);
        Ok(Self { steps, observed, expected: Expected { earlier, later, failing, settled, now } })
    }

    /// Another one, unless this one has those steps.
    pub async fn unless_in(
        &self,
        steps: Steps,
        store: &Storage,
        roster: &Roster,
        question: &Question,
    ) -> Result<Option<Self>> {
        if steps == self.steps { Ok(None) } else { Self::ask(store, roster, question, steps).await.map(Some) }
    }

    pub fn is_empty(&self) -> bool {
        self.observed.is_empty()
    }

    pub fn timeline(&self) -> Timeline<'_> {
        let Steps { from, to, step_s } = self.steps;
        Timeline::new(from..to, step_s.unwrap_or(MINUTE_S), &self.observed, &self.expected)
    }
}

pub(super) fn gap_note(timeline: &Timeline<'_>) -> Option<String> {
    let named = format::some_of(timeline.gaps().servers, MAX_NAMED);
    (!named.is_empty()).then(|| format!("Hatched where {named} went unwatched. Sums lack any traffic there."))
}

async fn observe(store: &Storage, question: &Question) -> Result<Vec<TallyRow>> {
    Ok(store.traffic.tallies(Family::Health, &["observed_ms"], question).await?.rows)
}

/// Those that were watched at any time of a question's range.
async fn servers(store: &Storage, question: &Question) -> Result<BTreeSet<Server>> {
    Ok(observe(store, question).await?.into_iter().map(server_of).collect())
}
