//! What a row counts: in full, and in the two words that hold it for all but busy sources.

use catchment_protocol::window::{AnswerCounts, Counts};

use crate::decode::Flags;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Figures {
    pub counts: Counts,
    pub answers: AnswerCounts,
}

impl Figures {
    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.answers.merge(&other.answers);
    }

    /// Whether the source did more than receive responses.
    #[inline]
    pub fn has_asked(&self) -> bool {
        self.counts.queries | self.counts.rtt.samples != 0
    }
}

/// The bits of a row's word that are below its queries.
pub const QUERIES_AT: u32 = 48;
const QUERY_BITS: u32 = u64::BITS - QUERIES_AT - 1;
/// The first bit and the bits of each figure of `AnswerCounts`. A spare bit follows each.
const FIELDS: [(u32, u32); 6] = [(0, 9), (10, 9), (20, 7), (28, 7), (36, 7), (44, 19)];
const SPARE_BITS: u64 = 1 << 9 | 1 << 19 | 1 << 27 | 1 << 35 | 1 << 43 | 1 << 63;
/// What a response adds, by its code.
const BY_CODE: [u64; 16] = {
    let mut words = [1; 16];
    words[3] |= 1 << FIELDS[1].0;
    words[2] |= 1 << FIELDS[2].0;
    words[5] |= 1 << FIELDS[3].0;
    words
};

/// Small counts of queries and answers. Two are added up with two additions, and the sum shows in its
/// spare bits if a count has outgrown its field.
#[derive(Debug, Clone, Copy, Default)]
pub struct Narrow {
    /// The bits below `QUERIES_AT` are for its owner.
    pub queries: u64,
    pub answers: u64,
}

/// The upper bits of the queries and of the six figures of answers.
pub type Carry = [u32; 7];

impl Narrow {
    pub const QUERY: Self = Self { queries: 1 << QUERIES_AT, answers: 0 };

    #[inline(always)]
    pub fn response(flags: Flags, bytes: u16) -> Self {
        let truncated = u64::from(flags.is_truncated()) << FIELDS[4].0;
        let answers = BY_CODE[usize::from(flags.rcode())] | truncated | u64::from(bytes) << FIELDS[5].0;
        Self { queries: 0, answers }
    }

    #[inline(always)]
    pub fn queries(self) -> u64 {
        self.queries >> QUERIES_AT
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self { queries: self.queries + other.queries, answers: self.answers + other.answers }
    }

    #[inline(always)]
    pub fn fits(self) -> bool {
        self.queries & 1 << 63 | self.answers & SPARE_BITS == 0
    }

    /// With the upper bits from `carry`, and nothing of TCP.
    #[inline(always)]
    pub fn widened(self, carry: &Carry) -> Figures {
        let figure = |at: usize| {
            let (first, bits) = FIELDS[at];
            u64::from(carry[at + 1]) << bits | self.answers >> first & ((1 << bits) - 1)
        };
        let queries = u64::from(carry[0]) << QUERY_BITS | self.queries();
        Figures {
            counts: Counts { queries, ..Counts::default() },
            answers: [figure(0), figure(1), figure(2), figure(3), figure(4), figure(5)].into(),
        }
    }

    /// The reverse of `widened`, unless a figure is too large even so.
    pub fn split(figures: &Figures) -> Option<(Self, Carry)> {
        let queries = figures.counts.queries;
        let mut narrow = Self { queries: (queries & ((1 << QUERY_BITS) - 1)) << QUERIES_AT, answers: 0 };
        let mut carry = [(queries >> QUERY_BITS).try_into().ok()?; 7];
        for (at, (figure, (first, bits))) in
            <[u64; 6]>::from(figures.answers).into_iter().zip(FIELDS).enumerate()
        {
            narrow.answers |= (figure & ((1 << bits) - 1)) << first;
            carry[at + 1] = (figure >> bits).try_into().ok()?;
        }
        Some((narrow, carry))
    }
}
