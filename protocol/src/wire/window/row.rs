//! One line of a window: a source, an anycast and their counts.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The prefix lengths into which IPv4 and IPv6 clients fold.
pub const FOLD_PREFIX_LEN: (u8, u8) = (24, 48);

/// Whose queries a row counts. As text: `192.0.2.7`, `192.0.2.0/24` or `*`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Source {
    Client(IpAddr),
    /// Clients of one network, whose host bits are zero, with the prefix length.
    Prefix(IpAddr, u8),
    /// Clients whose addresses were not kept.
    Overflow,
}

impl Source {
    /// The network of that length around an address.
    pub fn prefix(address: IpAddr, length: u8) -> Self {
        let network = IpNet::new(address, length).unwrap_or_else(|_| address.into());
        Self::Prefix(network.network(), network.prefix_len())
    }

    /// The client's address or the prefix's first address.
    pub fn address(self) -> Option<IpAddr> {
        match self {
            Self::Client(address) | Self::Prefix(address, _) => Some(address),
            Self::Overflow => None,
        }
    }

    /// This source cut to at most the given IPv4 and IPv6 prefix lengths.
    pub fn truncated(self, (ipv4_len, ipv6_len): (u8, u8)) -> Self {
        let Some(address) = self.address() else { return self };
        let (wanted, full) = if address.is_ipv4() { (ipv4_len, 32) } else { (ipv6_len, 128) };
        let length = if let Self::Prefix(_, length) = self { length } else { full };
        if length <= wanted { self } else { Self::prefix(address, wanted) }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(address) => address.fmt(out),
            Self::Prefix(address, length) => write!(out, "{address}/{length}"),
            Self::Overflow => out.write_str("*"),
        }
    }
}

/// Text that names no source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected an IP address or a prefix such as 192.0.2.0/24")]
pub struct SourceError;

impl FromStr for Source {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Client(address));
        }
        if text == "*" {
            return Ok(Self::Overflow);
        }
        let (address, length) = text.split_once('/').ok_or(SourceError)?;
        let (Ok(address), Ok(length)) = (address.parse(), length.parse()) else { return Err(SourceError) };
        let network = IpNet::new(address, length).map_err(|_| SourceError)?;
        Ok(Self::Prefix(network.network(), length))
    }
}

impl Serialize for Source {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Client(address) => address.serialize(serializer),
            _ => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;
        impl Visitor<'_> for Text {
            type Value = Source;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("an address, a prefix or \"*\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Source, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_str(Text)
    }
}

/// Handshake round-trip samples. The minimum and maximum are 0 without a sample.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rtt {
    pub samples: u64,
    pub sum_us: u64,
    pub min_us: u32,
    pub max_us: u32,
}

impl Rtt {
    /// A longer round trip is no sample.
    pub const MAX_US: u32 = 10_000_000;

    pub fn sample(rtt_us: u32) -> Self {
        Self { samples: 1, sum_us: rtt_us.into(), min_us: rtt_us, max_us: rtt_us }
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        if other.samples == 0 {
            return;
        }
        self.min_us = if self.samples == 0 { other.min_us } else { self.min_us.min(other.min_us) };
        self.max_us = self.max_us.max(other.max_us);
        self.samples = self.samples.saturating_add(other.samples);
        self.sum_us = self.sum_us.saturating_add(other.sum_us);
    }
}

/// What a row counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub queries: u64,
    /// How many of `queries` came over TCP.
    pub tcp_queries: u64,
    pub rtt: Rtt,
}

impl Counts {
    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.queries = self.queries.saturating_add(other.queries);
        self.tcp_queries = self.tcp_queries.saturating_add(other.tcp_queries);
        self.rtt.merge(&other.rtt);
    }
}

/// The counts of one source at one anycast.
///
/// In JSON it is `[source, anycast, queries]`, followed by `tcp_queries, rtt_samples, rtt_sum_us,
/// rtt_min_us, rtt_max_us` when the source used TCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Row {
    pub source: Source,
    /// A position in the window's `anycasts`.
    pub anycast: u16,
    pub counts: Counts,
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Counts { queries, tcp_queries, rtt } = self.counts;
        if tcp_queries == 0 && rtt.samples == 0 {
            return (self.source, self.anycast, queries).serialize(serializer);
        }
        (self.source, self.anycast, queries, tcp_queries, rtt.samples, rtt.sum_us, rtt.min_us, rtt.max_us)
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(RowVisitor)
    }
}

struct RowVisitor;

impl<'de> Visitor<'de> for RowVisitor {
    type Value = Row;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a row of 3 or 8 values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut values: A) -> Result<Row, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(values: &mut A) -> Result<T, A::Error> {
            values.next_element()?.ok_or_else(|| de::Error::custom("a row ends early"))
        }
        let (source, anycast) = (next(&mut values)?, next(&mut values)?);
        let mut counts = Counts { queries: next(&mut values)?, ..Counts::default() };
        if let Some(tcp_queries) = values.next_element()? {
            counts.tcp_queries = tcp_queries;
            counts.rtt = Rtt {
                samples: next(&mut values)?,
                sum_us: next(&mut values)?,
                min_us: next(&mut values)?,
                max_us: next(&mut values)?,
            };
            // A later release may append values.
            while values.next_element::<de::IgnoredAny>()?.is_some() {}
        }
        Ok(Row { source, anycast, counts })
    }
}
