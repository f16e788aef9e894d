//! Answering questions about traffic by adding facts up in groups.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::answer::{Answer, TrafficRow};
use super::grouping::{Grouping, fields, grouped_fields};
use super::plan::{Plan, page};
use super::question::{Dimension, Question};
use super::scan::{Reading, Scan};
use super::stream::Sink;
use crate::model::{Catalog, Fact, Fields, Key, Sums};
use crate::time::date_time;
use crate::traffic::Traffic;
use crate::{Error, Result};

/// The most groups held in memory for one question.
pub(super) const MAX_GROUPS: usize = 900_000;
/// Clients are ranked a few shards at a time, each pass over about this many stored rows.
const ROWS_PER_PASS: i64 = 400_000;
/// `top_clients` reads the lists of leaders when the exact answer would take more rows than this.
const MAX_ROWS_FOR_EXACT_TOP: i64 = 1_000_000;

impl Traffic {
    /// The exact answer to a question.
    pub async fn answer(&self, question: &Question) -> Result<Answer<TrafficRow>> {
        Ok(self.ask(vec![question.clone()], false).await?.remove(0))
    }

    /// The answers to several questions, in their order. Those that can share one reading of the store do.
    pub async fn answer_together<const N: usize>(
        &self,
        questions: [&Question; N],
    ) -> Result<[Answer<TrafficRow>; N]> {
        let reading = |question: &Question| {
            let step_s = question.groups_by(Dimension::Time).then_some(question.step_s);
            let reading = Reading::of(fields(question), &question.filter);
            (question.from, question.to, step_s, question.filter.clone(), reading)
        };
        let (readings, traffic) = (questions.map(reading), &self.at_one_moment());
        let sharers = |own: usize| Vec::from_iter((0..N).filter(|&other| readings[other] == readings[own]));
        let batches = (0..N).map(|own| (own, sharers(own))).filter(|(own, batch)| batch[0] == *own);
        let asked = batches.map(async |(_, batch)| {
            let answers =
                traffic.ask(batch.iter().map(|&own| questions[own].clone()).collect(), false).await?;
            Ok::<_, Error>(batch.into_iter().zip(answers))
        });
        let mut answers =
            Vec::from_iter(futures_util::future::try_join_all(asked).await?.into_iter().flatten());
        answers.sort_by_key(|&(own, _)| own);
        Ok(std::array::from_fn(|_| answers.remove(0).1))
    }

    /// The busiest clients, each with its ASN and country, quickly over any range. Where the exact answer
    /// would be slow, it comes from each bucket's busiest clients and is marked as approximate.
    pub async fn top_clients(&self, question: &Question, limit: usize) -> Result<Answer<TrafficRow>> {
        let question = question.by(&[Dimension::Client, Dimension::Asn, Dimension::Country]).top(limit);
        Ok(self.ask(vec![question], true).await?.remove(0))
    }

    /// The questions have their range, step, filter and rollups in common.
    async fn ask(&self, questions: Vec<Question>, top_clients: bool) -> Result<Vec<Answer<TrafficRow>>> {
        let first = questions[0].clone();
        let needed = fields(&first);
        let mut reading = Reading::of(needed, &first.filter);
        reading.rows_per_pass = questions.iter().any(ranks_clients).then_some(ROWS_PER_PASS);
        reading.leaders_above =
            (top_clients && !(needed.server || needed.anycast)).then_some(MAX_ROWS_FOR_EXACT_TOP);
        let mut answers = self.scan(&first, reading, |scan| answer(scan, questions, top_clients)).await?;
        for answer in &mut answers {
            let asns: Vec<_> = answer.rows.iter().filter_map(|row| row.asn).collect();
            if !asns.is_empty() {
                let names = self.as_names(&asns).await?;
                answer
                    .rows
                    .iter_mut()
                    .for_each(|row| row.as_name = row.asn.and_then(|asn| names.get(&asn).cloned()));
            }
        }
        Ok(answers)
    }
}

async fn answer(
    mut scan: Scan,
    questions: Vec<Question>,
    top_clients: bool,
) -> Result<Vec<Answer<TrafficRow>>> {
    let (catalog, approximate) = (scan.catalog.clone(), scan.of_leaders);
    let mut groups =
        Vec::from_iter(questions.iter().map(|question| Groups::new(question, &catalog, top_clients)));
    scan.run(&mut groups).await?;
    let plan = scan.plan.clone();
    drop(scan);

    let mut answers = Vec::from_iter(groups.into_iter().map(|groups| groups.into_answer(plan.clone())));
    for answer in answers.iter_mut().filter(|_| approximate) {
        answer.approximate = true;
        answer.notes.push("Counts are lower bounds, summed from the busiest clients of each period.".into());
    }
    Ok(answers)
}

/// Whether each client's place is known from its own groups alone.
fn ranks_clients(question: &Question) -> bool {
    question.groups_by(Dimension::Client) && !question.percentiles
}

type Group = (i64, Key);

fn rank((time, key): Group, sums: &Sums) -> impl Ord + Copy + use<> {
    (time, Reverse(sums.counts.queries), key)
}

struct Groups<'a> {
    question: &'a Question,
    grouping: Grouping<'a>,
    only_clients: bool,
    sums: HashMap<Group, Sums>,
    /// The groups that were forgotten for coming after the question's page.
    passed_over: usize,
}

impl<'a> Groups<'a> {
    fn new(question: &'a Question, catalog: &'a Catalog, only_clients: bool) -> Self {
        let grouping = Grouping::new(question, catalog);
        Self { question, grouping, only_clients, sums: HashMap::default(), passed_over: 0 }
    }

    fn add(&mut self, time: i64, facts: &[Fact]) -> Result<()> {
        // Sorted facts come in runs of one group, which are summed before the map is touched.
        let mut run: Option<(Key, Sums)> = None;
        let mut end = |run: Option<(Key, Sums)>| {
            if let Some((key, sums)) = run {
                self.sums.entry((time, key)).or_default().merge(&sums);
            }
        };
        for fact in facts.iter().filter(|fact| !self.only_clients || fact.key.client.is_kept()) {
            let key = self.grouping.group(&fact.key);
            match &mut run {
                Some((group, sums)) if *group == key => sums.merge(&fact.sums),
                _ => end(run.replace((key, fact.sums))),
            }
        }
        end(run);
        if self.sums.len() > MAX_GROUPS { Err(too_many_groups()) } else { Ok(()) }
    }

    /// Forgets the clients that come after the page. It is sound between passes because all of a
    /// client's facts are in one shard.
    fn keep_first_clients(&mut self) {
        let count = self.question.offset.saturating_add(self.question.limit);
        let clients = self.sums.iter().filter(|((_, key), _)| key.client.is_kept());
        let mut ranks: Vec<_> = clients.map(|(&group, sums)| rank(group, sums)).collect();
        if ranks.len() > count {
            let first_dropped = *ranks.select_nth_unstable(count).1;
            self.sums.retain(|&group, sums| !group.1.client.is_kept() || rank(group, sums) < first_dropped);
            self.passed_over += ranks.len() - count;
        }
    }

    fn into_answer(mut self, plan: Plan) -> Answer<TrafficRow> {
        let question = self.question;
        let mut bands = HashMap::<Group, Vec<(u8, Sums)>>::default();
        if question.percentiles {
            for ((time, key), sums) in std::mem::take(&mut self.sums) {
                let group = (time, Key { rtt_band: 0, ..key });
                self.sums.entry(group).or_default().merge(&sums);
                bands.entry(group).or_default().push((key.rtt_band, sums));
            }
        }
        let total_rows = self.sums.len() + self.passed_over;
        let groups = page(self.sums.into_iter().collect(), question, |(group, sums)| rank(*group, sums));
        let rows = groups.into_iter().map(|(group, sums)| {
            let mut row = TrafficRow::from(sums);
            row.time = plan.step_s.map(|_| date_time(group.0));
            self.grouping.label(&group.1, &mut row);
            if let Some(bands) = bands.get_mut(&group) {
                bands.sort_unstable_by_key(|&(band, _)| band);
                row.rtt_p50_ms = Some(percentile_ms(bands, sums.covered_queries, 50));
                row.rtt_p90_ms = Some(percentile_ms(bands, sums.covered_queries, 90));
            }
            row
        });
        let rows = rows.collect();
        plan.answer(question, rows, total_rows)
    }
}

impl Sink for Vec<Groups<'_>> {
    fn fields(&self) -> Fields {
        grouped_fields(self.iter().map(|groups| groups.question))
    }

    fn tells_locations_apart(&self) -> bool {
        self.iter().any(|groups| groups.question.groups_by(Dimension::Location))
    }

    fn take(&mut self, time: i64, facts: &[Fact]) -> Result<()> {
        self.iter_mut().try_for_each(|groups| groups.add(time, facts))
    }

    fn end_pass(&mut self) -> Result<()> {
        self.iter_mut().filter(|groups| ranks_clients(groups.question)).for_each(Groups::keep_first_clients);
        Ok(())
    }
}

pub(super) fn too_many_groups() -> Error {
    Error::invalid(
        "group_by",
        format!("this gives more than {MAX_GROUPS} rows; shorten the range or add a filter"),
    )
}

/// The weighted mean of the band that holds the query of that rank, counting from the fastest.
fn percentile_ms(bands: &[(u8, Sums)], covered_queries: u64, percent: u8) -> Option<f64> {
    // Traffic whose band was not kept has no rank.
    if bands.iter().any(|(band, sums)| *band == 0 && sums.covered_queries > 0) {
        return None;
    }
    let rank = (u128::from(covered_queries) * u128::from(percent)).div_ceil(100).max(1);
    let mut reached = 0;
    let (_, band) = bands.iter().find(|(_, band)| {
        reached += u128::from(band.covered_queries);
        reached >= rank
    })?;
    band.rtt_weighted_ms()
}
