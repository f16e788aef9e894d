//! The simple API's view: all traffic since the last `DELETE /`.

use std::sync::Arc;

use catchment_protocol::simple::ClientTraffic;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::count::{Figures, Meter, Packed, Summary};

pub struct View {
    /// Only its labels and rows are kept up.
    summary: Summary,
    limit_bytes: usize,
    /// What the last `DELETE /` with an idempotency key took.
    taken: Option<(String, Snapshot)>,
}

/// The view at one moment. It serialises as `traffic`.
#[derive(Clone)]
pub struct Snapshot {
    pub time_s: i64,
    labels: Vec<String>,
    rows: Arc<Packed>,
}

impl View {
    pub fn new(meter: &Meter, limit_bytes: usize) -> Self {
        Self { summary: Summary::empty(meter), limit_bytes, taken: None }
    }

    pub fn add(&mut self, part: &Summary) {
        self.summary.add_queries(part);
        self.summary.fold_to(self.limit_bytes);
    }

    pub fn snapshot(&self, time_s: i64) -> Snapshot {
        Snapshot { time_s, labels: self.summary.labels.clone(), rows: Arc::clone(&self.summary.rows) }
    }

    /// Starts the view afresh, unless `key` repeats the last one. Gives what was taken.
    pub fn take(&mut self, key: Option<String>, time_s: i64) -> Snapshot {
        if let Some((last_key, snapshot)) = &self.taken
            && key.as_ref() == Some(last_key)
        {
            return snapshot.clone();
        }
        let snapshot = self.snapshot(time_s);
        self.summary = Summary::empty(snapshot.rows.meter());
        if let Some(key) = key {
            self.taken = Some((key, snapshot.clone()));
        }
        snapshot
    }
}

struct ByLabel<'a>(&'a [String], &'a [(u16, u64)]);

impl Serialize for ByLabel<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let queried = self.1.iter().filter(|(_, queries)| *queries > 0);
        serializer.collect_map(queried.map(|&(label, queries)| (&self.0[usize::from(label)], queries)))
    }
}

impl Serialize for Snapshot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        self.rows.for_each_source(|place, rows, Figures { counts: sum, .. }| {
            map.serialize_entry(
                &place.source(),
                &ClientTraffic::new(sum.queries, ByLabel(&self.labels, rows), sum.rtt),
            )
        })?;
        map.end()
    }
}
