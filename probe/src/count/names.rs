//! The busiest names, in a sketch of fixed size.
//!
//! Each name may live in one of the four cells of a bucket. A name without a cell takes a vote from the
//! weakest, and takes the cell when no vote is left, as in Boyer and Moore's majority vote. A count is the
//! queries since the name got its cell, so it is never too high.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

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
    buckets: Vec<Bucket>,
    /// For each cell a length and the labels. A flood of random names would spend its time copying them,
    /// so a name that displaces another is written only at its second query.
    texts: Vec<u8>,
    /// The tag of the name in each cell's text.
    written: Vec<u32>,
}

impl Names {
    pub fn new() -> Self {
        let (buckets, texts) = (vec![Bucket::default(); BUCKETS], vec![0; BUCKETS * WAYS * TEXT_BYTES]);
        Self { key: random_key(), buckets, texts, written: vec![0; BUCKETS * WAYS] }
    }

    /// Counts the suffix of a name that has this length.
    #[inline(always)]
    pub fn add(&mut self, name: &Name<'_>, len: u8) {
        let hash = name.hash(len, self.key.build_hasher());
        let (at, tag) = (position(hash, BUCKETS), hash as u32 | 1);
        let Bucket { tags, votes, queries } = &mut self.buckets[at];
        if tags.iter().fold(false, |any, &known| any | (known == tag)) {
            let way = (0..WAYS).map(|way| way * usize::from(tags[way] == tag)).sum::<usize>() % WAYS;
            votes[way] = votes[way].saturating_add(1);
            queries[way] += 1;
            if self.written[at * WAYS + way] != tag {
                self.write(at * WAYS + way, tag, name.suffix(len));
            }
            return;
        }
        let weakest = (0..WAYS).map(|way| u64::from(votes[way]) << 2 | way as u64).min().unwrap_or(0);
        let (way, least_votes) = (weakest as usize % WAYS, (weakest >> 2) as u32);
        let (is_taken, was_unused) = (least_votes == 0, tags[way] == 0);
        votes[way] = if is_taken { 1 } else { least_votes - 1 };
        tags[way] = if is_taken { tag } else { tags[way] };
        queries[way] = if is_taken { 1 } else { queries[way] };
        if was_unused {
            self.write(at * WAYS + way, tag, name.suffix(len));
        }
    }

    #[inline(never)]
    fn write(&mut self, cell: usize, tag: u32, name: &[u8]) {
        let text = &mut self.texts[cell * TEXT_BYTES..][..TEXT_BYTES];
        text[0] = name.len() as u8;
        text[1..=name.len()].copy_from_slice(name);
        self.written[cell] = tag;
    }

    /// Empties the sketch, and gives its busiest names.
    pub fn take(&mut self) -> BTreeMap<String, u64> {
        let cells = self.buckets.iter().flat_map(|bucket| bucket.tags.into_iter().zip(bucket.queries));
        let texts = self.texts.chunks(TEXT_BYTES).zip(&self.written);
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
