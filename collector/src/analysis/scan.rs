//! Adding up stored facts as numbers. Reports weigh tens of thousands of rows to show a hundred, and
//! the export may have more than fit in memory, so neither asks for rows of text.

use std::ops::Range;

use super::Period;
use super::selection::{Selection, fields};
use crate::Result;
use crate::query::{Plan, Question};
use crate::store::block::{FactSet, Key, Sums};
use crate::store::cube::{Cube, Fields};
use crate::store::scan::{FactVisitor, SegmentRef, Snapshot};
use crate::store::span::Span;
use crate::store::{Catalog, Store};
use crate::time::date_time;

/// The most stored rows that a page reads for detail that nobody asked for.
const QUICK_ROWS: i64 = 1_000_000;
/// Shards of client detail are read together while they have fewer stored rows than this.
const ROWS_PER_PASS: i64 = 50_000;

/// Whether a page can afford to split this question's networks by anycast or by RTT.
pub(crate) async fn is_quick_in_detail(store: &Store, question: &Question) -> Result<bool> {
    let mut scan =
        Scan::new(store, question, Fields { asn: true, rtt_band: true, ..Fields::default() }).await?;
    Ok(row_count(&scan.snapshot.segments(scan.cube, &scan.spans).await?) <= QUICK_ROWS)
}

fn row_count(segments: &[SegmentRef]) -> i64 {
    segments.iter().map(|segment| segment.row_count).sum()
}

/// One reading of the facts that pass a question's filter, from one moment of the database.
pub(super) struct Scan {
    pub catalog: Catalog,
    pub period: Period,
    snapshot: Snapshot,
    selection: Selection,
    kept: Fields,
    cube: Cube,
    spans: Vec<Span>,
    /// Where client detail has aged out, the traffic still counts, under the keys that this rollup has.
    lasting_cube: Cube,
    aged_spans: Vec<Span>,
}

/// Where a scan puts its sums.
pub(super) trait Sink {
    /// Called between blocks, to take some of the sums away or to give up. At `is_final`, the clients in
    /// `sums` will not come again.
    fn relieve(&mut self, sums: &mut FactSet, is_final: bool) -> Result<()>;
}

impl Scan {
    /// Facts will be added up by their location and the `kept` fields.
    pub async fn new(store: &Store, question: &Question, kept: Fields) -> Result<Self> {
        let mut snapshot = store.snapshot().await?;
        let (days, catalog) = (snapshot.days().await?, snapshot.catalog().await?);
        let read = fields(&question.filter);
        let cube = Cube::with(Fields {
            client: kept.client || read.client,
            server: kept.server || read.server,
            anycast: kept.anycast || read.anycast,
            rtt_band: kept.rtt_band,
            ..read
        });
        let plan = Plan::new(&question.by(&[]), &days, cube == Cube::Clients);
        Ok(Self {
            selection: Selection::new(&question.filter, &catalog),
            period: Period { from: date_time(plan.from), to: date_time(plan.to) },
            lasting_cube: if read.server { Cube::Servers } else { Cube::Networks },
            catalog,
            snapshot,
            kept,
            cube,
            spans: plan.spans(cube.top_level()),
            aged_spans: plan.aged_spans(),
        })
    }

    /// The sums that the sink left.
    pub async fn run(&mut self, sink: &mut impl Sink) -> Result<FactSet> {
        let (selection, kept, cube) = (&self.selection, self.kept, self.cube);
        let mut adder = Adder { selection, kept, shards: None, sums: FactSet::default(), sink };
        let segments = self.snapshot.segments(cube, &self.spans).await?;
        let passes = if kept.client {
            (row_count(&segments) / ROWS_PER_PASS + 1).min(cube.shards().into())
        } else {
            1
        };
        for pass in 0..passes {
            let bound = |pass| (i64::from(cube.shards()) * pass / passes) as u8;
            let shards = bound(pass)..bound(pass + 1);
            // A shard at a time, so that the sums being added to stay in the processor's cache.
            for shard in shards.clone() {
                let ids = segments.iter().filter(|segment| segment.shard == shard).map(|segment| segment.id);
                self.snapshot.scan_segments(&ids.collect::<Vec<_>>(), &mut adder).await?;
            }
            adder.shards = (passes > 1).then_some(shards);
            for span in &self.spans {
                self.snapshot.scan_pending_parts(span.from, span.to, &mut adder).await?;
            }
            adder.shards = None;
            adder.sink.relieve(&mut adder.sums, true)?;
        }
        let aged = self.snapshot.segments(self.lasting_cube, &self.aged_spans).await?;
        self.snapshot
            .scan_segments(&Vec::from_iter(aged.iter().map(|segment| segment.id)), &mut adder)
            .await?;
        for span in &self.aged_spans {
            self.snapshot.scan_pending_parts(span.from, span.to, &mut adder).await?;
        }
        Ok(adder.sums)
    }
}

struct Adder<'a, S> {
    selection: &'a Selection,
    kept: Fields,
    /// Pending parts are not sharded, so each pass takes its own share of them.
    shards: Option<Range<u8>>,
    sums: FactSet,
    sink: &'a mut S,
}

impl<S: Sink> FactVisitor for Adder<'_, S> {
    fn begin(&mut self, _start: i64) -> Result<()> {
        self.sink.relieve(&mut self.sums, false)
    }

    #[inline]
    fn visit(&mut self, key: &Key, sums: &Sums) {
        let in_pass = self.shards.as_ref().is_none_or(|shards| shards.contains(&Cube::Clients.shard(key)));
        if in_pass && self.selection.has(key) {
            self.sums.add(self.kept.project(key), sums);
        }
    }
}
