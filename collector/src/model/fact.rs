//! A fact: sums of traffic under a key. A rollup is the same facts with some of the key left out.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use catchment_protocol::window::{Counts, FOLD_PREFIX_LEN, Source};
use foldhash::HashMap;

/// A [`Source`] in a form that is quick to compare, hash and encode. The default is "not kept".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed)]
pub struct Client {
    pub(crate) kind: u8,
    pub(crate) high: u64,
    pub(crate) low: u64,
}

// A prefix's kind is the first for its IP version plus its length.
const IPV4_PREFIX: u8 = 1;
const IPV4_CLIENT: u8 = IPV4_PREFIX + 33;
pub(crate) const IPV6_PREFIX: u8 = IPV4_CLIENT + 1;
const IPV6_CLIENT: u8 = IPV6_PREFIX + 129;

impl Client {
    pub fn is_kept(self) -> bool {
        self.kind != 0
    }

    /// The bits of its /24 or /48.
    pub(crate) fn network_bits(self) -> u64 {
        if self.kind < IPV6_PREFIX { self.high >> 8 } else { self.high >> 16 }
    }

    /// Its /24 or /48, unless it is shorter.
    #[inline]
    pub(crate) fn prefix(self) -> Self {
        self.source().truncated(FOLD_PREFIX_LEN).into()
    }

    pub fn source(self) -> Source {
        let ipv4 = || IpAddr::V4(Ipv4Addr::from_bits(self.high as u32));
        let ipv6 = || IpAddr::V6(Ipv6Addr::from_bits(u128::from(self.high) << 64 | u128::from(self.low)));
        match self.kind {
            0 => Source::Overflow,
            IPV4_PREFIX..IPV4_CLIENT => Source::Prefix(ipv4(), self.kind - IPV4_PREFIX),
            IPV4_CLIENT => Source::Client(ipv4()),
            IPV6_PREFIX..IPV6_CLIENT => Source::Prefix(ipv6(), self.kind - IPV6_PREFIX),
            IPV6_CLIENT.. => Source::Client(ipv6()),
        }
    }
}

impl From<Source> for Client {
    #[inline]
    fn from(source: Source) -> Self {
        let (address, length) = match source {
            Source::Overflow => return Self::default(),
            Source::Client(address) => (address, None),
            Source::Prefix(address, length) => (address, Some(length)),
        };
        match address {
            IpAddr::V4(address) => Self {
                kind: length.map_or(IPV4_CLIENT, |length| IPV4_PREFIX + length.min(32)),
                high: address.to_bits().into(),
                low: 0,
            },
            IpAddr::V6(address) => Self {
                kind: length.map_or(IPV6_CLIENT, |length| IPV6_PREFIX + length.min(128)),
                high: (address.to_bits() >> 64) as u64,
                low: address.to_bits() as u64,
            },
        }
    }
}

/// What a fact is about. In every field, 0 means unknown or left out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub client: Client,
    pub asn: u32,
    /// [`Country::to_bits`](crate::enrich::Country::to_bits).
    pub country: u16,
    pub location: u16,
    pub server: u16,
    /// The id of a label such as `a4`.
    pub anycast: u16,
    /// The band of the clients' RTT estimate, from which percentiles are read.
    pub rtt_band: u8,
}

impl Key {
    /// The order of keys in fewer, wider numbers.
    #[inline(always)]
    pub(crate) fn order(&self) -> impl Ord + use<> {
        let Self { client, asn, country, location, server, anycast, rtt_band } = *self;
        let route = u64::from(asn) << 32 | u64::from(country) << 16 | u64::from(location);
        let rest = u64::from(server) << 32 | u64::from(anycast) << 16 | u64::from(rtt_band);
        (client.kind, client.high, client.low, route, rest)
    }

    /// Appends bytes that sort as keys do, without the RTT band.
    #[inline]
    pub(crate) fn write(&self, bytes: &mut Vec<u8>) {
        let Self { client, asn, country, location, server, anycast, .. } = *self;
        bytes.push(client.kind);
        if client.is_kept() {
            bytes.extend((u128::from(client.high) << 64 | u128::from(client.low)).to_be_bytes());
        }
        let ids = [country, location, server, anycast].into_iter();
        bytes.extend(
            &ids.fold(u128::from(asn), |packed, id| packed << 16 | u128::from(id)).to_be_bytes()[4..],
        );
    }

    /// Bands are an eighth of a doubling wide; all below 128 µs share the first.
    #[inline]
    pub fn rtt_band_of(estimate_us: u64) -> u8 {
        let estimate_us = estimate_us.clamp(128, u32::MAX.into());
        let doublings = estimate_us.ilog2();
        ((doublings - 7) * 8 + 1) as u8 + (estimate_us >> (doublings - 3) & 7) as u8
    }
}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { client, asn, country, location, server, anycast, rtt_band } = *self;
        state.write_u64(client.high);
        state.write_u64(client.low);
        state.write_u64(u64::from(asn) << 32 | u64::from(country) << 16 | u64::from(location));
        let small = u64::from(client.kind) << 8 | u64::from(rtt_band);
        state.write_u64(u64::from(server) << 32 | u64::from(anycast) << 16 | small);
    }
}

/// Everything about some traffic that adds up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sums {
    pub counts: Counts,
    /// The queries of clients that have an RTT estimate.
    pub covered_queries: u64,
    /// Estimate × queries, summed over those clients.
    pub weighted_us: u64,
}

impl Sums {
    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.covered_queries = self.covered_queries.saturating_add(other.covered_queries);
        self.weighted_us = self.weighted_us.saturating_add(other.weighted_us);
    }

    pub fn rtt_mean_ms(&self) -> Option<f64> {
        ratio(self.counts.rtt.sum_us, self.counts.rtt.samples).map(|us| us / 1000.0)
    }

    pub fn rtt_weighted_ms(&self) -> Option<f64> {
        ratio(self.weighted_us, self.covered_queries).map(|us| us / 1000.0)
    }

    /// The share of queries that come from clients with an estimate.
    pub fn rtt_coverage(&self) -> f64 {
        ratio(self.covered_queries, self.counts.queries).unwrap_or(0.0)
    }
}

fn ratio(sum: u64, count: u64) -> Option<f64> {
    (count > 0).then(|| sum as f64 / count as f64)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Fact {
    pub key: Key,
    pub sums: Sums,
}

/// Facts that are being added up by key.
#[derive(Debug, Default)]
pub struct FactSet(HashMap<Key, Sums>);

impl FactSet {
    #[inline]
    pub fn add(&mut self, key: Key, sums: &Sums) {
        self.0.entry(key).or_default().merge(sums);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The facts, in no order.
    pub fn into_facts(self) -> Vec<Fact> {
        self.0.into_iter().map(|(key, sums)| Fact { key, sums }).collect()
    }
}

impl FromIterator<Fact> for FactSet {
    fn from_iter<I: IntoIterator<Item = Fact>>(facts: I) -> Self {
        let mut set = Self::default();
        facts.into_iter().for_each(|fact| set.add(fact.key, &fact.sums));
        set
    }
}
