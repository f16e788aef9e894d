//! Answering a question about traffic from the smallest rollup that can.

use std::cmp::Reverse;
use std::ops::Range;

use catchment_protocol::window::{FOLD_PREFIX_LEN, Source};
use foldhash::HashMap;

use super::answer::{Answer, TrafficRow};
use super::grouping::{Grouping, fields};
use super::plan::{Plan, page};
use super::question::{Dimension, Question};
use crate::store::block::{Key, Sums};
use crate::store::cube::{Cube, Fields};
use crate::store::scan::{FactVisitor, SegmentRef, Snapshot};
use crate::store::span::Span;
use crate::store::{Store, compute};
use crate::time::date_time;
use crate::{Error, Result};

/// The most groups held in memory for one question.
pub(super) const MAX_GROUPS: usize = 900_000;
/// Clients are ranked a few shards at a time, each pass over about this many stored rows.
const ROWS_PER_PASS: i64 = 400_000;
/// `top_clients` reads the lists of leaders when the exact answer would take more rows than this.
const MAX_ROWS_FOR_EXACT_TOP: i64 = 1_000_000;

/// The exact answer to a question.
pub async fn traffic(store: &Store, question: &Question) -> Result<Answer<TrafficRow>> {
    ask(store, question.clone(), false).await
}

/// The busiest clients, each with its ASN and country, quickly over any range. Where the exact answer
/// would be slow, it comes from each bucket's busiest clients and is marked as approximate.
pub async fn top_clients(store: &Store, question: &Question, limit: usize) -> Result<Answer<TrafficRow>> {
    ask(store, question.by(&[Dimension::Client, Dimension::Asn, Dimension::Country]).top(limit), true).await
}

async fn ask(store: &Store, question: Question, top_clients: bool) -> Result<Answer<TrafficRow>> {
    let mut snapshot = store.snapshot().await?;
    let mut answer = compute(async move { answer(&mut snapshot, &question, top_clients).await }).await?;
    let asns: Vec<_> = answer.rows.iter().filter_map(|row| row.asn).collect();
    if !asns.is_empty() {
        let names = store.as_names(&asns).await?;
        answer.rows.iter_mut().for_each(|row| row.as_name = row.asn.and_then(|asn| names.get(&asn).cloned()));
    }
    Ok(answer)
}

async fn answer(
    snapshot: &mut Snapshot,
    question: &Question,
    top_clients: bool,
) -> Result<Answer<TrafficRow>> {
    let needed = fields(question);
    let mut cube = Cube::with(needed);
    let plan = Plan::new(question, &snapshot.days().await?, cube == Cube::Clients);
    let catalog = snapshot.catalog().await?;
    let grouping = Grouping::new(question, &catalog);

    let spans = plan.spans(cube.top_level());
    let mut segments = wanted_segments(snapshot, cube, &spans, question).await?;
    if top_clients && !(needed.server || needed.anycast) && row_count(&segments) > MAX_ROWS_FOR_EXACT_TOP {
        cube = Cube::Leaders;
        segments = snapshot.segments(cube, &spans).await?;
    }
    let mut groups = Groups::new(&plan, &grouping, top_clients);
    let by_shard = cube == Cube::Clients && question.groups_by(Dimension::Client) && !question.percentiles;
    let passes =
        if by_shard { (row_count(&segments) / ROWS_PER_PASS + 1).min(cube.shards().into()) } else { 1 };
    let mut passed_over = 0;
    for pass in 0..passes {
        let bound = |pass| (i64::from(cube.shards()) * pass / passes) as u8;
        let shards = bound(pass)..bound(pass + 1);
        let ids: Vec<_> = segments
            .iter()
            .filter(|segment| shards.contains(&segment.shard))
            .map(|segment| segment.id)
            .collect();
        snapshot.scan_segments(&ids, &mut groups).await?;
        groups.only_shards = (passes > 1).then_some(shards);
        for span in &spans {
            snapshot.scan_pending_parts(span.from, span.to, &mut groups).await?;
        }
        groups.only_shards = None;
        if passes > 1 {
            passed_over += groups.keep_first_clients(question.offset.saturating_add(question.limit));
        }
    }
    add_aged_days(snapshot, question, needed, &mut groups).await?;

    let (rows, total_rows) = groups.into_rows(question);
    let mut answer = plan.answer(question, rows, total_rows + passed_over);
    if cube == Cube::Leaders {
        answer.approximate = true;
        answer.notes.push("Counts are lower bounds, summed from the busiest clients of each period.".into());
    }
    Ok(answer)
}

/// Where client detail is gone, the traffic still counts, under whatever keys a lasting rollup has.
async fn add_aged_days(
    snapshot: &mut Snapshot,
    question: &Question,
    needed: Fields,
    groups: &mut Groups<'_>,
) -> Result<()> {
    let spans = groups.plan.aged_spans();
    let cube = match Cube::with(Fields { client: false, ..needed }) {
        // Nothing there could be told to match a filter by network.
        Cube::Clients if question.filter.is_by_network() => return Ok(()),
        Cube::Clients => Cube::Servers,
        lasting => lasting,
    };
    let ids: Vec<_> =
        wanted_segments(snapshot, cube, &spans, question).await?.iter().map(|segment| segment.id).collect();
    snapshot.scan_segments(&ids, groups).await?;
    for span in spans {
        snapshot.scan_pending_parts(span.from, span.to, groups).await?;
    }
    Ok(())
}

fn row_count(segments: &[SegmentRef]) -> i64 {
    segments.iter().map(|segment| segment.row_count).sum()
}

/// The segments of the spans, less the shards in which nothing can pass the filter.
async fn wanted_segments(
    snapshot: &mut Snapshot,
    cube: Cube,
    spans: &[Span],
    question: &Question,
) -> Result<Vec<SegmentRef>> {
    let in_one_shard = |source: &Source| match *source {
        Source::Client(_) => true,
        Source::Prefix(address, length) => {
            length >= if address.is_ipv4() { FOLD_PREFIX_LEN.0 } else { FOLD_PREFIX_LEN.1 }
        }
        Source::Overflow => false,
    };
    let of_client =
        |source: &Source| in_one_shard(source).then(|| Key { client: (*source).into(), ..Key::default() });
    let of_asn =
        |&asn: &i64| u32::try_from(asn).ok().filter(|&asn| asn > 0).map(|asn| Key { asn, ..Key::default() });
    let keys: Option<Vec<_>> = match cube {
        Cube::Clients => question.filter.client.iter().map(of_client).collect(),
        _ => question.filter.asn.iter().map(of_asn).collect(),
    };
    let shards: Vec<_> = keys.iter().flatten().map(|key| cube.shard(key)).collect();
    let mut segments = snapshot.segments(cube, spans).await?;
    segments.retain(|segment| shards.is_empty() || shards.contains(&segment.shard));
    Ok(segments)
}

type Group = (i64, Key);

fn rank((time, key): Group, sums: &Sums) -> impl Ord + Copy + use<> {
    (time, Reverse(sums.counts.queries), key)
}

struct Groups<'a> {
    plan: &'a Plan,
    grouping: &'a Grouping<'a>,
    only_clients: bool,
    /// Pending parts are not sharded, so each pass takes its own share of them.
    only_shards: Option<Range<u8>>,
    time: i64,
    /// Sorted facts come in runs of one group, which are summed here before the map is touched.
    run: Option<(Group, Sums)>,
    sums: HashMap<Group, Sums>,
}

impl<'a> Groups<'a> {
    fn new(plan: &'a Plan, grouping: &'a Grouping<'a>, only_clients: bool) -> Self {
        Self { plan, grouping, only_clients, only_shards: None, time: 0, run: None, sums: HashMap::default() }
    }

    #[inline]
    fn end_run(&mut self) {
        if let Some((group, sums)) = self.run.take() {
            self.sums.entry(group).or_default().merge(&sums);
        }
    }

    /// Forgets all but the first `count` clients, and returns how many went. It is sound between passes
    /// because all of a client's facts are in one shard.
    fn keep_first_clients(&mut self, count: usize) -> usize {
        self.end_run();
        let clients = self.sums.iter().filter(|((_, key), _)| key.client.is_kept());
        let mut ranks: Vec<_> = clients.map(|(&group, sums)| rank(group, sums)).collect();
        if ranks.len() <= count {
            return 0;
        }
        let first_dropped = *ranks.select_nth_unstable(count).1;
        self.sums.retain(|&group, sums| !group.1.client.is_kept() || rank(group, sums) < first_dropped);
        ranks.len() - count
    }

    /// The question's page of rows, and the number of rows on all pages.
    fn into_rows(mut self, question: &Question) -> (Vec<TrafficRow>, usize) {
        self.end_run();
        let mut bands = HashMap::<Group, Vec<(u8, Sums)>>::default();
        if question.percentiles {
            for ((time, key), sums) in std::mem::take(&mut self.sums) {
                let group = (time, Key { rtt_band: 0, ..key });
                self.sums.entry(group).or_default().merge(&sums);
                bands.entry(group).or_default().push((key.rtt_band, sums));
            }
        }
        let total_rows = self.sums.len();
        let groups = page(self.sums.into_iter().collect(), question, |(group, sums)| rank(*group, sums));
        let rows = groups.into_iter().map(|(group, sums)| {
            let mut row = TrafficRow::from(sums);
            row.time = self.plan.step_s.map(|_| date_time(group.0));
            self.grouping.label(&group.1, &mut row);
            if let Some(bands) = bands.get_mut(&group) {
                bands.sort_unstable_by_key(|&(band, _)| band);
                row.rtt_p50_ms = Some(percentile_ms(bands, sums.covered_queries, 50));
                row.rtt_p90_ms = Some(percentile_ms(bands, sums.covered_queries, 90));
            }
            row
        });
        (rows.collect(), total_rows)
    }
}

impl FactVisitor for Groups<'_> {
    fn begin(&mut self, start: i64) -> Result<()> {
        self.time = self.plan.row_time(start);
        if self.sums.len() > MAX_GROUPS { Err(too_many_groups()) } else { Ok(()) }
    }

    #[inline]
    fn visit(&mut self, key: &Key, sums: &Sums) {
        let elsewhere =
            self.only_shards.as_ref().is_some_and(|shards| !shards.contains(&Cube::Clients.shard(key)));
        if elsewhere || (self.only_clients && !key.client.is_kept()) {
            return;
        }
        let Some(key) = self.grouping.group(key) else { return };
        match &mut self.run {
            Some((group, run)) if *group == (self.time, key) => run.merge(sums),
            _ => {
                self.end_run();
                self.run = Some(((self.time, key), *sums));
            }
        }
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
