//! Bytes held until the rest arrives: a fixed pool of blocks, linked into chains in order of position.
//!
//! Positions are TCP sequence numbers or fragment offsets, and are compared modulo 2^32.

pub(super) const BLOCK_BYTES: usize = 496;
/// Bounds the work for one packet. It is room for two of the longest DNS messages.
const MAX_CHAIN_BLOCKS: usize = 400;
const END: u32 = u32::MAX;

/// How far `position` lies after `from`; negative if it lies before.
#[inline]
pub(super) fn distance(from: u32, position: u32) -> i64 {
    i64::from(position.wrapping_sub(from) as i32)
}

struct Block {
    next: u32,
    position: u32,
    len: u16,
    /// The block holds the first byte of a packet.
    leads: bool,
    bytes: [u8; BLOCK_BYTES],
}

/// The blocks of one stream or datagram. They may overlap, and leave holes.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    first: u32,
    blocks: u16,
}

impl Default for Chain {
    fn default() -> Self {
        Self { first: END, blocks: 0 }
    }
}

impl Chain {
    pub fn is_empty(&self) -> bool {
        self.first == END
    }

    pub fn has_room(&self, len: usize) -> bool {
        usize::from(self.blocks) + len.div_ceil(BLOCK_BYTES) <= MAX_CHAIN_BLOCKS
    }
}

pub(super) struct Held {
    /// Grows within its first capacity, so that unused blocks are never touched.
    blocks: Vec<Block>,
    first_free: u32,
    capacity: usize,
    available: usize,
}

impl Held {
    pub fn new(bytes: usize) -> Self {
        let available = bytes / size_of::<Block>();
        Self { blocks: Vec::with_capacity(available), first_free: END, capacity: available, available }
    }

    pub fn is_empty(&self) -> bool {
        self.available == self.capacity
    }

    pub fn has_room(&self, len: usize) -> bool {
        len.div_ceil(BLOCK_BYTES) <= self.available
    }

    fn iter(&self, chain: Chain) -> impl Iterator<Item = &Block> {
        std::iter::successors(self.blocks.get(chain.first as usize), |block| {
            self.blocks.get(block.next as usize)
        })
    }

    /// Adds a packet's bytes, or returns false if there is no room for them.
    pub fn insert(&mut self, chain: &mut Chain, position: u32, bytes: &[u8]) -> bool {
        if !chain.has_room(bytes.len()) || !self.has_room(bytes.len()) {
            return false;
        }
        let (mut before, mut next) = (END, chain.first);
        for (index, piece) in bytes.chunks(BLOCK_BYTES).enumerate() {
            let position = position.wrapping_add((index * BLOCK_BYTES) as u32);
            while let Some(block) = self.blocks.get(next as usize)
                && distance(block.position, position) >= 0
            {
                (before, next) = (next, block.next);
            }
            let id = self.allocate();
            let block = &mut self.blocks[id as usize];
            (block.next, block.position, block.len, block.leads) =
                (next, position, piece.len() as u16, index == 0);
            block.bytes[..piece.len()].copy_from_slice(piece);
            *self.blocks.get_mut(before as usize).map_or(&mut chain.first, |block| &mut block.next) = id;
            before = id;
            chain.blocks += 1;
        }
        true
    }

    fn allocate(&mut self) -> u32 {
        self.available -= 1;
        if let Some(block) = self.blocks.get(self.first_free as usize) {
            return std::mem::replace(&mut self.first_free, block.next);
        }
        self.blocks.push(Block { next: END, position: 0, len: 0, leads: false, bytes: [0; BLOCK_BYTES] });
        self.blocks.len() as u32 - 1
    }

    /// Visits the bytes that follow `from` without a hole, up to `limit` of them, and gives their number.
    fn walk(&self, chain: Chain, from: u32, limit: usize, mut visit: impl FnMut(&[u8])) -> usize {
        let mut len = 0;
        for block in self.iter(chain) {
            let Ok(skip) = usize::try_from(distance(block.position, from) + len as i64) else { break };
            let fresh = block.bytes[..block.len.into()].get(skip..).unwrap_or_default();
            let fresh = &fresh[..fresh.len().min(limit - len)];
            visit(fresh);
            len += fresh.len();
            if len == limit {
                break;
            }
        }
        len
    }

    pub fn unbroken_len(&self, chain: Chain, from: u32, limit: usize) -> usize {
        self.walk(chain, from, limit, |_| {})
    }

    /// Replaces `into` with the bytes that follow `from` without a hole, up to `limit` of them.
    pub fn read(&self, chain: Chain, from: u32, limit: usize, into: &mut Vec<u8>) {
        into.clear();
        self.walk(chain, from, limit, |bytes| into.extend_from_slice(bytes));
    }

    /// Where the first packet at or after `from` starts.
    pub fn next_packet(&self, chain: Chain, from: u32) -> Option<u32> {
        let leading = self.iter(chain).find(|block| block.leads && distance(from, block.position) >= 0);
        leading.map(|block| block.position)
    }

    /// Frees the leading blocks that end at or before `position`.
    pub fn release_before(&mut self, chain: &mut Chain, position: u32) {
        self.release_while(chain, |block| distance(block.position, position) >= block.len.into());
    }

    pub fn release(&mut self, chain: &mut Chain) {
        self.release_while(chain, |_| true);
    }

    fn release_while(&mut self, chain: &mut Chain, is_spent: impl Fn(&Block) -> bool) {
        while let Some(block) = self.blocks.get_mut(chain.first as usize)
            && is_spent(block)
        {
            let next = std::mem::replace(&mut block.next, self.first_free);
            self.first_free = std::mem::replace(&mut chain.first, next);
            chain.blocks -= 1;
            self.available += 1;
        }
    }
}
