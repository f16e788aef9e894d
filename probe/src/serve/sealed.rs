//! A window as the ring keeps it: packed rows, and all the rest as compressed JSON.

use std::io;
use std::sync::Arc;

use catchment_protocol::window::{ClientSketch, Window};

use crate::count::{Charge, HostBits, Packed, Summary};

/// Up to here a window keeps the rows of its few hundred busiest clients in preference to other detail.
const BUSIEST_ROWS_BYTES: usize = 4 << 10;
/// The codes that a window keeps when only its totals still fit.
const BARE_CODES: usize = 16;
/// The allocations around a window's data.
const OVERHEAD_BYTES: usize = 256;

pub struct Sealed {
    pub sequence: u64,
    pub start: i64,
    pub rows: Arc<Packed>,
    truncated: HostBits,
    /// The window without its rows.
    rest: Box<[u8]>,
    json_len: usize,
    /// Its names and its sketch are gone.
    is_bare: bool,
    /// Only totals are left.
    is_smallest: bool,
    _charge: Charge,
}

fn with_rows<A, B>(window: Window<A>, rows: B) -> Window<B> {
    let Window { sequence, start, interval_s, observed_ms, partial, distinct_clients, .. } = window;
    let Window { anycasts, stats, folded_clients, .. } = window;
    Window {
        sequence,
        start,
        interval_s,
        observed_ms,
        partial,
        anycasts,
        stats,
        distinct_clients,
        folded_clients,
        rows,
    }
}

impl Sealed {
    /// `heading` says which window this is; the counts come from `summary`.
    pub fn new(
        heading: Window<()>,
        Summary { labels, truncated, stats, folded_clients, rows }: Summary,
    ) -> Self {
        let window = Window { anycasts: labels, stats, folded_clients, ..heading };
        let json = serde_json::to_vec(&window).expect("a window has only text and numbers as keys");
        let rest = Box::<[u8]>::from(&*zstd::bulk::compress(&json, 1).expect("the output has room"));
        let _charge = rows.meter().charge(rest.len() + OVERHEAD_BYTES);
        let Window { sequence, start, .. } = window;
        Self {
            sequence,
            start,
            rows,
            truncated,
            rest,
            json_len: json.len(),
            is_bare: false,
            is_smallest: false,
            _charge,
        }
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.rest.len() + OVERHEAD_BYTES
    }

    pub fn can_shrink(&self) -> bool {
        !self.is_smallest
    }

    pub fn window(&self) -> io::Result<Window<&Packed>> {
        let json = zstd::bulk::decompress(&self.rest, self.json_len)?;
        Ok(with_rows(serde_json::from_slice::<Window<()>>(&json)?, &self.rows))
    }

    /// The same totals with less detail, and the queries that lost their row for it.
    pub fn shrunk(&self) -> io::Result<(Self, u64)> {
        let mut heading = with_rows(self.window()?, ());
        let mut summary = Summary {
            labels: std::mem::take(&mut heading.anycasts),
            truncated: self.truncated,
            stats: std::mem::take(&mut heading.stats),
            folded_clients: std::mem::take(&mut heading.folded_clients),
            rows: Arc::clone(&self.rows),
        };
        let folded_before = summary.stats.health.ring_folded_queries;
        let folds_rows = self.is_bare || self.rows.bytes() > BUSIEST_ROWS_BYTES;
        let has_folded = folds_rows && summary.fold_lightest();
        let is_bare = self.is_bare || !has_folded;
        if is_bare {
            summary.stats.names.clear();
            summary.folded_clients = ClientSketch::default();
            summary.keep_codes(BARE_CODES);
        }
        let folded = summary.stats.health.ring_folded_queries - folded_before;
        Ok((
            Self { is_bare, is_smallest: self.is_bare && !has_folded, ..Self::new(heading, summary) },
            folded,
        ))
    }
}
