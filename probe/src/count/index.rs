//! A hash index of fixed size from which entries can be removed without leaving marks.
//!
//! A bucket is one cache line. An entry that finds its bucket full moves on to the next, and the full one
//! counts it, so a search ends at the first bucket that passed nothing on.

use crate::hash::position;

const WAYS: usize = 12;
/// The mean entries in a bucket of a full index.
const LOAD: usize = 8;
pub const INDEX_BYTES_PER_ROW: usize = size_of::<Bucket>() / LOAD;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// Seven bits of each entry's hash with the top bit set, or 0 for a free way.
    tags: [u8; WAYS],
    passed_on: u32,
    rows: [u32; WAYS],
}

impl Bucket {
    /// A mask with the top bit of byte N set if way N has this tag.
    #[inline(always)]
    fn ways_with(&self, tag: u8) -> u128 {
        const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let zero_bytes = |word: u64| !(((word & LOW) + LOW) | word | LOW);
        let [first @ .., a, b, c, d] = self.tags;
        let wanted = u64::from_ne_bytes([tag; 8]);
        let last = zero_bytes(u64::from(u32::from_le_bytes([a, b, c, d])) ^ wanted) as u32;
        u128::from(zero_bytes(u64::from_le_bytes(first) ^ wanted)) | u128::from(last) << 64
    }
}

#[inline(always)]
fn first_way(mask: u128) -> usize {
    (mask.trailing_zeros() as usize / 8).min(WAYS - 1)
}

#[inline(always)]
fn tag(hash: u64) -> u8 {
    hash as u8 | 0x80
}

pub struct Index(Vec<Bucket>);

impl Index {
    pub fn new(capacity: usize) -> Self {
        Self(vec![Bucket::default(); capacity / LOAD + 1])
    }

    #[inline(always)]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.0.len() { 0 } else { at + 1 }
    }

    /// Reads from a hash's bucket.
    #[inline(always)]
    pub fn touch(&self, hash: u64) -> u32 {
        self.0[position(hash, self.0.len())].passed_on
    }

    /// The row that is most likely wanted, or else the first. It has no branch to mispredict.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> u32 {
        let bucket = &self.0[position(hash, self.0.len())];
        let ways = bucket.ways_with(tag(hash));
        std::hint::select_unpredictable(ways == 0, 0, bucket.rows[first_way(ways)])
    }

    /// The bucket, the way and the row of the entry for which `is_wanted` holds.
    #[inline(always)]
    fn locate(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> Option<(usize, usize, u32)> {
        let mut at = position(hash, self.0.len());
        for _ in 0..self.0.len() {
            let bucket = &self.0[at];
            let mut ways = bucket.ways_with(tag(hash));
            while ways != 0 {
                let way = first_way(ways);
                if is_wanted(bucket.rows[way]) {
                    return Some((at, way, bucket.rows[way]));
                }
                ways &= ways - 1;
            }
            if bucket.passed_on == 0 {
                break;
            }
            at = self.after(at);
        }
        None
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        self.locate(hash, is_wanted).map(|(_, _, row)| row)
    }

    /// The index must hold less than its capacity.
    #[inline]
    pub fn insert(&mut self, hash: u64, row: u32) {
        let mut at = position(hash, self.0.len());
        loop {
            let bucket = &mut self.0[at];
            let free = bucket.ways_with(0);
            if free != 0 {
                (bucket.tags[first_way(free)], bucket.rows[first_way(free)]) = (tag(hash), row);
                return;
            }
            bucket.passed_on += 1;
            at = self.after(at);
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, row: u32) {
        let Some((found, way, _)) = self.locate(hash, |known| known == row) else { return };
        self.0[found].tags[way] = 0;
        let mut at = position(hash, self.0.len());
        while at != found {
            self.0[at].passed_on -= 1;
            at = self.after(at);
        }
    }

    pub fn clear(&mut self) {
        self.0.fill(Bucket::default());
    }
}
