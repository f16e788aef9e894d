//! A question's name, read in place.

use std::fmt::Write;
use std::hash::Hasher;

/// For each length up to 16, a mask of that many bytes at the end of a word.
const LAST_BYTES: [u128; 17] = {
    let (mut masks, mut len) = ([0; 17], 1);
    while len <= 16 {
        masks[len] = u128::MAX << (128 - 8 * len);
        len += 1;
    }
    masks
};

/// Sound labels in wire form, without the root's. A suffix of the name is known by its length in bytes.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    /// It ends with the name. What comes before lets 16 bytes be read at once, however short the name is.
    buffer: &'a [u8],
    pub len: u8,
    pub labels: u8,
}

/// The last 16 bytes in lower case, which takes three vector instructions. No length byte is a letter.
#[inline(always)]
fn last_word(bytes: &[u8]) -> u128 {
    #[cold]
    fn padded(bytes: &[u8]) -> [u8; 16] {
        let mut word = [0; 16];
        word[16 - bytes.len()..].copy_from_slice(bytes);
        word
    }
    let mut word = bytes.last_chunk().copied().unwrap_or_else(|| padded(bytes));
    word.make_ascii_lowercase();
    u128::from_le_bytes(word)
}

impl<'a> Name<'a> {
    /// The name in the last `len` bytes of `buffer`.
    #[inline(always)]
    pub fn new(buffer: &'a [u8], len: u8, labels: u8) -> Self {
        Self { buffer, len, labels }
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
        (labels..self.labels).fold(self.len, |len, _| self.parent(len).unwrap_or(0))
    }

    pub fn labels_in(&self, len: u8) -> u8 {
        std::iter::successors(Some(len), |&len| self.parent(len)).count() as u8 - 1
    }

    /// The last bytes of a suffix, up to 16 of them, in lower case.
    #[inline(always)]
    pub fn tail(&self, len: u8) -> u128 {
        last_word(self.buffer) & LAST_BYTES[usize::from(len).min(16)]
    }

    /// Hashes a suffix, whatever the case of its letters.
    #[inline(always)]
    pub fn hash(&self, len: u8, mut hasher: impl Hasher) -> u64 {
        hasher.write_u128(self.tail(len));
        let (mut buffer, mut len) = (self.buffer, usize::from(len));
        while len > 16 {
            (buffer, len) = (&buffer[..buffer.len() - 16], len - 16);
            hasher.write_u128(last_word(buffer) & LAST_BYTES[len.min(16)]);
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
