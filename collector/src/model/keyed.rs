//! Facts with the six figures of their answers or without, so that one piece of code adds up both.

use catchment_protocol::window::AnswerCounts;
use foldhash::HashMap;

use super::{Fact, Key, Sums};

/// The six figures of some traffic, as far as they are known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Answered {
    /// Of the traffic that has them.
    pub counts: AnswerCounts,
    /// The queries of the traffic that lacks them, if any does.
    pub unknown_queries: Option<u64>,
}

impl Answered {
    #[inline]
    pub fn unknown(queries: u64) -> Self {
        Self { counts: AnswerCounts::default(), unknown_queries: Some(queries) }
    }

    /// `None` unless they are those of all the traffic.
    pub fn whole(&self) -> Option<AnswerCounts> {
        self.unknown_queries.is_none().then_some(self.counts)
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        let (own, more) = (<[u64; 6]>::from(self.counts), <[u64; 6]>::from(other.counts));
        self.counts = std::array::from_fn(|figure| own[figure].saturating_add(more[figure])).into();
        if let Some(more) = other.unknown_queries {
            self.unknown_queries = Some(self.unknown_queries.unwrap_or(0).saturating_add(more));
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct AnsweredSums {
    pub traffic: Sums,
    pub answers: Answered,
}

/// [`Sums`], or [`AnsweredSums`] for those who need the six figures.
pub(crate) trait Additive: Copy + Default + Send + Sync + 'static {
    const HAS_ANSWERS: bool;

    fn of(sums: AnsweredSums) -> Self;
    fn traffic(&self) -> &Sums;
    fn answers(&self) -> Answered;
    fn add(&mut self, other: &Self);
}

impl Additive for Sums {
    const HAS_ANSWERS: bool = false;

    #[inline(always)]
    fn of(sums: AnsweredSums) -> Self {
        sums.traffic
    }

    #[inline(always)]
    fn traffic(&self) -> &Sums {
        self
    }

    #[inline(always)]
    fn answers(&self) -> Answered {
        Answered::unknown(self.counts.queries)
    }

    #[inline(always)]
    fn add(&mut self, other: &Self) {
        self.merge(other);
    }
}

impl Additive for AnsweredSums {
    const HAS_ANSWERS: bool = true;

    #[inline(always)]
    fn of(sums: AnsweredSums) -> Self {
        sums
    }

    #[inline(always)]
    fn traffic(&self) -> &Sums {
        &self.traffic
    }

    #[inline(always)]
    fn answers(&self) -> Answered {
        self.answers
    }

    #[inline(always)]
    fn add(&mut self, other: &Self) {
        self.traffic.merge(&other.traffic);
        self.answers.merge(&other.answers);
    }
}

/// A [`Fact`] with either kind of sums.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Keyed<S = Sums> {
    pub key: Key,
    pub sums: S,
}

pub(crate) type AnsweredFact = Keyed<AnsweredSums>;

impl From<Fact> for Keyed {
    fn from(Fact { key, sums }: Fact) -> Self {
        Self { key, sums }
    }
}

impl<S: Additive> From<Keyed<S>> for Fact {
    fn from(Keyed { key, sums }: Keyed<S>) -> Self {
        Self { key, sums: *sums.traffic() }
    }
}

/// Facts are large, so their keys are sorted first and each is then moved once.
pub(crate) fn sort_facts<S>(facts: &mut [Keyed<S>]) {
    facts.sort_by_cached_key(|fact| fact.key.order());
}

/// Facts that are being added up by key. The table holds only positions, which keeps it in the cache.
#[derive(Debug, Default)]
pub(crate) struct KeyedSet<S> {
    facts: Vec<Keyed<S>>,
    positions: HashMap<Key, u32>,
}

impl<S: Additive> KeyedSet<S> {
    #[inline]
    pub fn add(&mut self, key: Key, sums: &S) {
        let position = *self.positions.entry(key).or_insert(self.facts.len() as u32);
        match self.facts.get_mut(position as usize) {
            Some(fact) => fact.sums.add(sums),
            None => self.facts.push(Keyed { key, sums: *sums }),
        }
    }

    pub fn len(&self) -> usize {
        self.facts.len()
    }

    /// In the order in which their keys first came.
    pub fn into_facts(self) -> Vec<Keyed<S>> {
        self.facts
    }
}

impl<S: Additive> FromIterator<Keyed<S>> for KeyedSet<S> {
    fn from_iter<I: IntoIterator<Item = Keyed<S>>>(facts: I) -> Self {
        let mut set = Self::default();
        facts.into_iter().for_each(|fact| set.add(fact.key, &fact.sums));
        set
    }
}
