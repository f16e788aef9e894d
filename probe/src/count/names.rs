//! The busiest names, in a sketch of fixed size.
//!
//! Each name may live in one of the four cells of a bucket. A name without a cell takes a vote from the
//! weakest, and takes the cell when no vote is left, as in Boyer and Moore's majority vote. A count is the
//! queries since the name got its cell, so it is never too high.

use std::collections::BTreeMap;
use std::hint::select_unpredictable;

use wide::u32x4;

use crate::decode::{Name, presentation};
use crate::hash::{Key, position, random_key};

const BUCKETS: usize = 256;
const WAYS: usize = 4;
const TEXT_BYTES: usize = 256;
pub const NAMES_BYTES: usize = BUCKETS * (WAYS * TEXT_BYTES + size_of::<Bucket>());
/// How many names a window lists.
const LISTED: usize = 100;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    /// Never 0 in a cell that has been used.
    tags: [u32; WAYS],
    votes: [u32; WAYS],
    queries: [u64; WAYS],
}

pub struct Names {
    key: Key,
    buckets: Box<[Bucket; BUCKETS]>,
    /// For each cell a length and the labels. A flood of random names would spend its time copying them,
    /// so a name that displaces another is written only at its second query.
    texts: Vec<u8>,
    /// The tag of the name in each cell's text.
    written: Box<[u32; BUCKETS * WAYS]>,
}

impl Names {
    pub fn new() -> Self {
        let (buckets, texts) = (Box::new([Bucket::default(); BUCKETS]), vec![0; BUCKETS * WAYS * TEXT_BYTES]);
        Self { key: random_key(), buckets, texts, written: Box::new([0; BUCKETS * WAYS]) }
    }

    /// Counts the suffix of a name that has this length.
    #[inline(always)]
    pub fn add(&mut self, name: &Name<'_>, len: u8) {
        let hash = name.hash(len, &self.key);
        let (at, tag) = (position(hash, BUCKETS), hash as u32 | 1);
        let Bucket { tags, votes, queries } = &mut self.buckets[at];
        let ways = u32x4::from_array(*tags).simd_eq(u32x4::splat(tag)).to_bitmask();
        if ways != 0 {
            let way = ways.trailing_zeros() as usize % WAYS;
            votes[way] = votes[way].saturating_add(1);
            queries[way] += 1;
            if self.written[at * WAYS + way] != tag {
                self.write(at * WAYS + way, tag, name.suffix(len));
            }
            return;
        }
        let rank = |way: usize| u64::from(votes[way]) << 2 | way as u64;
        let weakest = rank(0).min(rank(1)).min(rank(2).min(rank(3)));
        let (way, least_votes) = (weakest as usize % WAYS, (weakest >> 2) as u32);
        let (is_taken, was_unused) = (least_votes == 0, tags[way] == 0);
        votes[way] = select_unpredictable(is_taken, 1, least_votes.wrapping_sub(1));
        tags[way] = select_unpredictable(is_taken, tag, tags[way]);
        queries[way] = select_unpredictable(is_taken, 1, queries[way]);
        if was_unused {
            self.write(at * WAYS + way, tag, name.suffix(len));
        }
    }

    #[cold]
    fn write(&mut self, cell: usize, tag: u32, name: &[u8]) {
        let text = &mut self.texts[cell * TEXT_BYTES..][..TEXT_BYTES];
        text[0] = name.len() as u8;
        text[1..=name.len()].copy_from_slice(name);
        self.written[cell] = tag;
    }

    /// Empties the sketch, and gives its busiest names.
    pub fn take(&mut self) -> BTreeMap<String, u64> {
        let cells = self.buckets.iter().flat_map(|bucket| bucket.tags.into_iter().zip(bucket.queries));
        let texts = self.texts.chunks(TEXT_BYTES).zip(&*self.written);
        let known = cells.zip(texts).filter(|((tag, _), (_, written))| *tag != 0 && tag == *written);
        let mut known =
            Vec::from_iter(known.map(|((_, queries), (text, _))| (queries, &text[1..=text[0].into()])));
        known.sort_unstable_by(|a, b| b.0.cmp(&a.0).then(a.1.cmp(b.1)));
        let names = known.iter().take(LISTED).map(|&(queries, name)| (presentation(name), queries)).collect();
        self.buckets.fill(Bucket::default());
        self.written.fill(0);
        names
    }
}

/// Keeps as many names as a window lists.
pub fn keep_busiest(names: &mut BTreeMap<String, u64>) {
    let mut all = Vec::from_iter(std::mem::take(names));
    all.sort_by_key(|&(_, queries)| std::cmp::Reverse(queries));
    names.extend(all.into_iter().take(LISTED));
}
