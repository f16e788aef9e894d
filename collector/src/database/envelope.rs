//! The envelope of every stored block: a zstd frame with a checksum, whose content starts with the
//! version of its kind. Integers inside it are LEB128.

use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zstd::bulk::Decompressor;

const COMPRESSION_LEVEL: i32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockKind {
    Facts,
    Tallies,
    Summary,
    AsNames,
    ClientSketch,
    AlertRules,
}

impl BlockKind {
    /// The version that is written. A reader takes every earlier one too.
    fn version(self) -> u8 {
        match self {
            Self::Facts => 1,
            Self::Tallies => 1,
            Self::Summary => 1,
            Self::AsNames => 1,
            Self::ClientSketch => 1,
            Self::AlertRules => 1,
        }
    }

    /// A block that holds JSON.
    pub fn encode(self, value: &impl Serialize) -> Vec<u8> {
        let mut writer = Writer::new(self, 1024);
        serde_json::to_writer(&mut writer.0, value).expect("stored types have string or integer keys");
        writer.finish()
    }

    pub fn decode<T: DeserializeOwned>(self, block: &[u8]) -> Result<T, DamagedBlock> {
        serde_json::from_slice(Content::of(self, block)?.reader().0).map_err(|_| DamagedBlock)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a stored block is damaged, or was written by a later release")]
pub struct DamagedBlock;

impl From<DamagedBlock> for crate::Error {
    fn from(error: DamagedBlock) -> Self {
        Self::Internal(error.into())
    }
}

pub(crate) struct Writer(Vec<u8>);

impl Writer {
    pub fn new(kind: BlockKind, bytes: usize) -> Self {
        let mut content = Vec::with_capacity(bytes + 1);
        content.push(kind.version());
        Self(content)
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    #[inline]
    pub fn number(&mut self, number: impl Into<u64>) {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
    }

    pub fn text(&mut self, text: &str) {
        self.number(text.len() as u64);
        self.0.extend_from_slice(text.as_bytes());
    }

    pub fn finish(self) -> Vec<u8> {
        let compress = || {
            let mut compressor = zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?;
            compressor.include_checksum(true)?;
            compressor.compress(&self.0)
        };
        let mut block = compress().expect("compressing in memory cannot fail");
        block.shrink_to_fit();
        block
    }
}

thread_local! {
    /// Setting one up takes longer than a small block does.
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// A block's content, decompressed.
pub(crate) struct Content(Vec<u8>);

impl Content {
    pub fn of(kind: BlockKind, block: &[u8]) -> Result<Self, DamagedBlock> {
        const MAX_BYTES: u64 = 1 << 28;
        let size = zstd::zstd_safe::get_frame_content_size(block).ok().flatten();
        let size = size.filter(|&size| size <= MAX_BYTES).ok_or(DamagedBlock)?;
        let content =
            DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress(block, size as usize));
        let content = content.map_err(|_| DamagedBlock)?;
        let is_known = content.first().is_some_and(|version| (1..=kind.version()).contains(version));
        if is_known { Ok(Self(content)) } else { Err(DamagedBlock) }
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader(&self.0[1..])
    }
}

pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline(always)]
    pub fn byte(&mut self) -> Result<u8, DamagedBlock> {
        let (&byte, rest) = self.0.split_first().ok_or(DamagedBlock)?;
        self.0 = rest;
        Ok(byte)
    }

    #[inline(always)]
    pub fn number<N: TryFrom<u64>>(&mut self) -> Result<N, DamagedBlock> {
        let (mut number, mut shift) = (0, 0);
        while shift < u64::BITS {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return N::try_from(number).map_err(|_| DamagedBlock);
            }
            shift += 7;
        }
        Err(DamagedBlock)
    }

    pub fn text(&mut self) -> Result<&'a str, DamagedBlock> {
        let length = self.number()?;
        let (text, rest) = self.0.split_at_checked(length).ok_or(DamagedBlock)?;
        self.0 = rest;
        str::from_utf8(text).map_err(|_| DamagedBlock)
    }
}
