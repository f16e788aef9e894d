//! Samples as they are stored, and making them fewer.

use std::hash::BuildHasher;
use std::ops::Deref;

use catchment_protocol::window::{
    Outcome, Sample, SampledQuery, SampledResponse, Thinner, Transport, Weighted,
};
use catchment_protocol::zone::OTHER;
use foldhash::quality::FixedState;

use super::Key;

/// Where names are longer than this on average, fewer samples are kept, so that they take no more room.
const USUAL_NAME_BYTES: usize = 64;

/// One query and its response. A reader borrows the name from its block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Sampled<N = String> {
    /// It has no RTT band.
    pub key: Key,
    /// The queries that it stands for.
    pub weight: u64,
    /// The start of the minute that it counts in, which is that of its window.
    pub minute: i64,
    /// When the query came.
    pub time_us: u64,
    pub transport: Transport,
    pub name: N,
    /// How much of the name's end is its zone, or 0, and how much is its domain.
    pub zone_bytes: u16,
    pub domain_bytes: u16,
    pub qtype: u16,
    pub qclass: u16,
    pub query: SampledQuery,
    pub response: Option<SampledResponse>,
    /// Its probe sees no responses, so it may have had one.
    pub responses_unseen: bool,
}

impl Sampled {
    /// The sample must be valid.
    pub fn of(sample: Sample, key: Key, minute: i64, responses_unseen: bool) -> Self {
        let zone_bytes = sample.zone_labels.map_or(0, |_| sample.zone().len() as u16);
        let domain_bytes = sample.domain().len() as u16;
        let Sample { weight, time_us, transport, name, qtype, qclass, query, response, .. } = sample;
        Self {
            key,
            weight,
            minute,
            time_us,
            transport,
            name,
            zone_bytes,
            domain_bytes,
            qtype,
            qclass,
            query,
            response,
            responses_unseen,
        }
    }
}

impl<N: Deref<Target = str>> Sampled<N> {
    #[inline]
    fn end_of_name(&self, bytes: u16) -> &str {
        self.name.get(self.name.len().saturating_sub(bytes.into())..).unwrap_or_default()
    }

    /// By the zones that the probe had at the time, or [`OTHER`].
    #[inline]
    pub fn zone(&self) -> &str {
        if self.zone_bytes == 0 { OTHER } else { self.end_of_name(self.zone_bytes) }
    }

    /// Empty if the name is.
    #[inline]
    pub fn domain(&self) -> &str {
        self.end_of_name(self.domain_bytes)
    }

    pub fn owned(&self) -> Sampled {
        self.named(String::from(&*self.name))
    }

    pub fn borrowed(&self) -> Sampled<&str> {
        self.named(&self.name)
    }

    fn named<M>(&self, name: M) -> Sampled<M> {
        Sampled {
            key: self.key,
            weight: self.weight,
            minute: self.minute,
            time_us: self.time_us,
            transport: self.transport,
            name,
            zone_bytes: self.zone_bytes,
            domain_bytes: self.domain_bytes,
            qtype: self.qtype,
            qclass: self.qclass,
            query: self.query,
            response: self.response,
            responses_unseen: self.responses_unseen,
        }
    }
}

impl Weighted for Sampled {
    #[inline]
    fn outcome(&self) -> Outcome {
        self.response.map_or(Outcome::Unanswered, |response| {
            Outcome::of_response(response.rcode, response.is_truncated(), response.time_us)
        })
    }

    #[inline]
    fn weight(&self) -> u64 {
        self.weight
    }

    #[inline]
    fn set_weight(&mut self, weight: u64) {
        self.weight = weight;
    }
}

/// Samples that are being gathered, of which a number are to be kept.
#[derive(Debug)]
pub(crate) struct SampleSet {
    samples: Vec<Sampled>,
    name_bytes: usize,
    most: usize,
}

impl SampleSet {
    pub fn new(most: usize) -> Self {
        Self { samples: Vec::new(), name_bytes: 0, most }
    }

    pub fn add(&mut self, sample: Sampled) {
        self.name_bytes += sample.name.len();
        self.samples.push(sample);
        if self.samples.len().max(self.name_bytes / USUAL_NAME_BYTES) >= 2 * self.most {
            self.thin();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.samples.is_empty()
    }

    fn thin(&mut self) {
        let name_bytes = (self.name_bytes / self.samples.len().max(1)).max(USUAL_NAME_BYTES);
        // Other samples give another seed, so that the errors of two thinnings are independent.
        let seed = self.samples.iter().fold(self.most as u64, |seed, sample| {
            FixedState::default().hash_one((seed, sample.time_us, sample.weight, sample.key.server))
        });
        Thinner::new(seed).thin(&mut self.samples, self.most * USUAL_NAME_BYTES / name_bytes);
        self.name_bytes = self.samples.iter().map(|sample| sample.name.len()).sum();
    }

    /// Sorted by key, which is how they take the least room.
    pub fn finish(mut self) -> Vec<Sampled> {
        self.thin();
        self.samples.sort_by_cached_key(|sample| sample.key.order());
        self.samples
    }
}
