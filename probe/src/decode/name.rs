//! A question's name, read in place.

use std::fmt::Write;
use std::hash::{BuildHasher, Hasher};

use crate::hash::Key;

/// For each length, a mask of that many bytes at the end of a word, or of all 16.
static LAST_BYTES: [u128; 256] = {
    let (mut masks, mut len) = ([u128::MAX; 256], 0);
    while len < 16 {
        masks[len] = !(u128::MAX >> (8 * len));
        len += 1;
    }
    masks
};

/// Sound labels in wire form, without the root's. A suffix of the name is known by its length in bytes.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    /// It ends with the name. What comes before lets 16 bytes be read at once, however short the name is.
    buffer: &'a [u8],
    /// The last 16 bytes of `buffer`, in lower case.
    end: [u8; 16],
    pub len: u8,
    pub labels: u8,
}

/// The 16 bytes before `end` in lower case, which takes five vector instructions. No length byte is a letter.
#[inline(always)]
fn word_before(bytes: &[u8], end: usize) -> [u8; 16] {
    #[cold]
    #[inline(never)]
    fn padded(bytes: &[u8], end: usize) -> u128 {
        bytes[..end].iter().fold(0, |word, &byte| word >> 8 | u128::from(byte) << 120)
    }
    let whole = bytes.get(end.wrapping_sub(16)..end).and_then(<[u8]>::first_chunk);
    let mut word = whole.copied().unwrap_or_else(|| padded(bytes, end).to_le_bytes());
    word.make_ascii_lowercase();
    word
}

impl<'a> Name<'a> {
    /// The name in the last `len` bytes of `buffer`.
    #[inline(always)]
    pub fn new(buffer: &'a [u8], len: u8, labels: u8) -> Self {
        Self { buffer, end: word_before(buffer, buffer.len()), len, labels }
    }

    #[inline(always)]
    pub fn suffix(&self, len: u8) -> &'a [u8] {
        &self.buffer[self.buffer.len() - usize::from(len)..]
    }

    /// The length of a suffix without its first label, unless it is the root.
    #[inline(always)]
    pub fn parent(&self, len: u8) -> Option<u8> {
        let first = self.buffer.get(self.buffer.len().wrapping_sub(len.into()))?;
        Some(len - 1 - first)
    }

    /// The length of the suffix with at most this many labels.
    #[inline(always)]
    pub fn last_labels(&self, labels: u8) -> u8 {
        let mut len = self.len;
        for _ in labels..self.labels {
            len = self.parent(len).unwrap_or(0);
        }
        len
    }

    pub fn labels_in(&self, len: u8) -> u8 {
        std::iter::successors(Some(len), |&len| self.parent(len)).count() as u8 - 1
    }

    /// The last bytes of a suffix, up to 16 of them, in lower case.
    #[inline(always)]
    pub fn tail(&self, len: u8) -> u128 {
        u128::from_le_bytes(self.end) & LAST_BYTES[usize::from(len)]
    }

    /// Hashes a suffix, whatever the case of its letters. Up to 32 bytes, no branch depends on its length.
    #[inline(always)]
    pub fn hash(&self, len: u8, key: &Key) -> u64 {
        let (mut hasher, end) = (key.build_hasher(), self.buffer.len());
        let head = word_before(self.buffer, end - usize::from(len.saturating_sub(16)));
        hasher.write_u128(self.tail(len));
        hasher.write_u128(u128::from_le_bytes(head) & LAST_BYTES[usize::from(len)]);
        let hash = hasher.finish() ^ u64::from(len) << 8;
        if len > 32 { self.hash_with_middle(hash, len, key) } else { hash }
    }

    #[cold]
    #[inline(never)]
    fn hash_with_middle(&self, hash: u64, len: u8, key: &Key) -> u64 {
        let mut hasher = key.build_hasher();
        hasher.write_u128(hash.into());
        for after in (16..usize::from(len) - 16).step_by(16) {
            let word = word_before(self.buffer, self.buffer.len() - after);
            hasher.write_u128(u128::from_le_bytes(word));
        }
        hasher.finish()
    }
}

/// Labels in wire form as text (RFC 1035, section 5.1), in lower case and with the final dot.
pub fn presentation(mut name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len().max(1));
    while let Some((label, rest)) =
        name.split_first().and_then(|(&len, rest)| rest.split_at_checked(len.into()))
    {
        for byte in label.iter().map(u8::to_ascii_lowercase) {
            match byte {
                b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$' => text.extend(['\\', byte.into()]),
                b'!'..=b'~' => text.push(byte.into()),
                _ => write!(text, "\\{byte:03}").expect("a string takes any text"),
            }
        }
        text.push('.');
        name = rest;
    }
    if text.is_empty() { ".".to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_depends_on_every_byte_of_the_suffix_but_not_on_case_or_on_what_comes_before() {
        let key = crate::hash::random_key();
        let hash = |bytes: &[u8], len: u8| Name::new(bytes, len, 1).hash(len, &key);
        for len in 0..=254 {
            let name = vec![b'a'; len.into()];
            assert_eq!(hash(&name, len), hash(&[&[7; 20][..], &name.to_ascii_uppercase()].concat(), len));
            for at in 0..name.len() {
                let mut other = name.clone();
                other[at] = b'b';
                assert_ne!(hash(&name, len), hash(&other, len), "byte {at} of {len}");
            }
        }
    }
}
