//! The keyed hash of every table, so that senders cannot aim their packets at one bucket.

use std::hash::{BuildHasher, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::SeedableRandomState;
use ring::rand::{SystemRandom, generate};

pub type Key = SeedableRandomState;

pub fn random_key() -> Key {
    Key::with_seed(random_seed(), SharedSeed::global_random())
}

pub fn random_seed() -> u64 {
    u64::from_le_bytes(random_bytes())
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let random: [u8; 32] = generate(&SystemRandom::new()).expect("the kernel gives random bytes").expose();
    std::array::from_fn(|at| random[at])
}

/// Takes one multiplication for each word. Give two or more where senders choose what is in a table.
#[inline(always)]
pub fn hash_of<const N: usize>(key: &Key, words: [u128; N]) -> u64 {
    let mut hasher = key.build_hasher();
    for word in &words {
        hasher.write_u128(*word);
    }
    hasher.finish()
}

/// A position below `len`, from the upper half of a hash. The lower half stays free for tags.
#[inline(always)]
pub fn position(hash: u64, len: usize) -> usize {
    (((hash >> 32) * len as u64) >> 32) as usize
}
