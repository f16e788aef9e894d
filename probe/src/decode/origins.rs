//! Where new TCP streams start. A SYN costs eight bytes here, and no stream exists until data comes.

use prefetch_index::prefetch_index;

use crate::hash::position;

const BUCKETS: usize = 8192;
const WAYS: usize = 4;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Bucket {
    /// Zero marks a free way.
    tags: [u32; WAYS],
    sequences: [u32; WAYS],
}

pub(super) struct Origins(Vec<Bucket>);

#[inline]
fn tag(flow_hash: u64) -> u32 {
    flow_hash as u32 | 1
}

impl Origins {
    pub fn new() -> Self {
        Self(vec![Bucket::default(); BUCKETS])
    }

    #[inline(always)]
    pub fn prefetch(&self, flow_hash: u64) {
        prefetch_index(&self.0, position(flow_hash, BUCKETS));
    }

    /// Newest first, so that what a flood leaves behind is pushed out before a fresh connection.
    #[inline]
    pub fn set(&mut self, flow_hash: u64, sequence: u32) {
        let Bucket { tags, sequences } = &mut self.0[position(flow_hash, BUCKETS)];
        *tags = [tag(flow_hash), tags[0], tags[1], tags[2]];
        *sequences = [sequence, sequences[0], sequences[1], sequences[2]];
    }

    pub fn set_if_unknown(&mut self, flow_hash: u64, sequence: u32) {
        let known = self.take(flow_hash);
        self.set(flow_hash, known.unwrap_or(sequence));
    }

    pub fn take(&mut self, flow_hash: u64) -> Option<u32> {
        let Bucket { tags, sequences } = &mut self.0[position(flow_hash, BUCKETS)];
        let newest = tags.iter().position(|&known| known == tag(flow_hash))?;
        tags.iter_mut().filter(|known| **known == tag(flow_hash)).for_each(|known| *known = 0);
        Some(sequences[newest])
    }

    pub fn clear(&mut self) {
        self.0.fill(Bucket::default());
    }
}
