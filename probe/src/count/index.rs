//! A hash index of fixed size from which entries can be removed without leaving marks.
//!
//! A bucket is one cache line. An entry that finds its bucket full moves on to the next, and the full one
//! counts it, so a search ends at the first bucket that passed nothing on.

use std::hint::{cold_path, select_unpredictable};

use prefetch_index::prefetch_index;
use wide::u8x16;

use crate::hash::position;

const WAYS: usize = 15;
const PASSED_ON: usize = WAYS;
/// The mean entries in a bucket of a full index. About one bucket in a hundred then passes any on.
const LOAD: usize = 8;
pub const INDEX_BYTES_PER_ROW: usize = size_of::<Bucket>() / LOAD;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Bucket {
    /// For each way a byte of its entry's hash, or 0 if it is free. The last byte counts the entries that
    /// were passed on. Once that is full it stays so, which only makes searches longer.
    tags: [u8; 16],
    /// Three bytes each.
    rows: [u8; 48],
}

impl Bucket {
    const EMPTY: Self = Self { tags: [0; 16], rows: [0; 48] };

    #[inline(always)]
    fn row(&self, way: usize) -> u32 {
        u32::from_le_bytes(*self.rows[3 * way..].first_chunk().expect("a spare byte follows")) & 0xff_ffff
    }

    #[inline(always)]
    fn set(&mut self, way: usize, tag: u8, row: u32) {
        self.tags[way] = tag;
        self.rows[3 * way..][..3].copy_from_slice(&row.to_le_bytes()[..3]);
    }

    /// A mask with bit N set if way N has this tag.
    #[inline(always)]
    fn ways_with(&self, tag: u8) -> u32 {
        u8x16::from_array(self.tags).simd_eq(u8x16::splat(tag)).to_bitmask() & ((1 << WAYS) - 1)
    }
}

/// The last way if the mask is empty.
#[inline(always)]
fn first_way(mask: u32) -> usize {
    (mask | 1 << (WAYS - 1)).trailing_zeros() as usize
}

#[inline(always)]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

pub struct Index(Vec<Bucket>);

impl Index {
    pub fn new(capacity: usize) -> Self {
        assert!(capacity <= 1 << 24, "the number of a row has three bytes");
        Self(vec![Bucket::EMPTY; capacity / LOAD + 1])
    }

    #[inline(always)]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.0.len() { 0 } else { at + 1 }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch_index(&self.0, position(hash, self.0.len()));
    }

    /// The row that is most likely wanted, or else the first. It has no branch to mispredict.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> u32 {
        let bucket = &self.0[position(hash, self.0.len())];
        let ways = bucket.ways_with(tag(hash));
        select_unpredictable(ways == 0, 0, bucket.row(first_way(ways)))
    }

    /// The bucket, the way and the row of the entry for which `is_wanted` holds.
    #[inline(always)]
    fn locate(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> Option<(usize, usize, u32)> {
        let home = position(hash, self.0.len());
        let mut at = home;
        loop {
            let bucket = &self.0[at];
            let mut ways = bucket.ways_with(tag(hash));
            while ways != 0 {
                let way = first_way(ways);
                if is_wanted(bucket.row(way)) {
                    return Some((at, way, bucket.row(way)));
                }
                ways &= ways - 1;
            }
            if bucket.tags[PASSED_ON] == 0 {
                return None;
            }
            cold_path();
            at = Some(self.after(at)).filter(|&next| next != home)?;
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        self.locate(hash, is_wanted).map(|(_, _, row)| row)
    }

    /// The index must hold less than its capacity.
    #[inline(always)]
    pub fn insert(&mut self, hash: u64, row: u32) {
        let mut at = position(hash, self.0.len());
        loop {
            let bucket = &mut self.0[at];
            let free = bucket.ways_with(0);
            if free != 0 {
                return bucket.set(first_way(free), tag(hash), row);
            }
            cold_path();
            bucket.tags[PASSED_ON] = bucket.tags[PASSED_ON].saturating_add(1);
            at = self.after(at);
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, hash: u64, row: u32) {
        let Some((found, way, _)) = self.locate(hash, |known| known == row) else { return };
        self.0[found].tags[way] = 0;
        let mut at = position(hash, self.0.len());
        while at != found {
            cold_path();
            let passed_on = &mut self.0[at].tags[PASSED_ON];
            *passed_on -= u8::from(*passed_on != u8::MAX);
            at = self.after(at);
        }
    }

    pub fn clear(&mut self) {
        self.0.fill(Bucket::EMPTY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_found_and_removed_even_if_hundreds_want_one_bucket() {
        let (mut index, hash) = (Index::new(1000), |row: u32| u64::MAX << 8 | u64::from(row % 7));
        let rows = || (0..1000).map(|n| n * 16_001);
        rows().for_each(|row| index.insert(hash(row), row));
        for (n, gone) in rows().enumerate().step_by(2) {
            index.remove(hash(gone), gone);
            let found = rows().skip(n).take(2).map(|row| index.find(hash(row), |known| known == row));
            assert_eq!(Vec::from_iter(found), [None, Some(gone + 16_001)]);
        }
    }
}
