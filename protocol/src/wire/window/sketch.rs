//! Estimates of distinct addresses that merge across windows and servers.
//!
//! The hash and the register layout are part of the wire and storage formats, which is why they are
//! spelled out here and not taken from a crate that may change them.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

const INDEX_BITS: u32 = 15;
const MAX_RANK: u8 = (u64::BITS - INDEX_BITS + 1) as u8;

/// A HyperLogLog sketch with a standard error of 0.6%. It takes no memory while it is empty.
///
/// In JSON it is the registers, one byte each, in base64.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Sketch(Vec<u8>);

impl Sketch {
    /// The size of a sketch that is not empty.
    pub const BYTES: usize = 1 << INDEX_BITS;

    /// An empty sketch that will not allocate when it is filled.
    pub fn preallocated() -> Self {
        Self(Vec::with_capacity(Self::BYTES))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Forgets every address and keeps the memory.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    #[cold]
    fn start(&mut self) {
        self.0.resize(Self::BYTES, 0);
    }

    #[inline(always)]
    fn insert(&mut self, hash: u64) {
        if self.0.is_empty() {
            self.start();
        }
        let rank = ((hash << INDEX_BITS).leading_zeros() as u8 + 1).min(MAX_RANK);
        let register = &mut self.0[(hash >> (u64::BITS - INDEX_BITS)) as usize];
        *register = rank.max(*register);
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        for (register, rank) in self.0.iter_mut().zip(&other.0) {
            *register = (*rank).max(*register);
        }
    }

    /// Ertl's estimator (arXiv:1702.01284), which is unbiased from one address upward. The
    /// correction for saturated registers is left out: it matters only beyond 2^60 addresses.
    pub fn estimate(&self) -> u64 {
        let mut ranks = [0u32; MAX_RANK as usize + 1];
        for &rank in &self.0 {
            ranks[usize::from(rank)] += 1;
        }
        let registers = Self::BYTES as f64;
        if self.is_empty() || f64::from(ranks[0]) == registers {
            return 0;
        }
        let mut power = f64::from(ranks[0]) / registers;
        let mut sigma = power;
        for step in 0..64 {
            power *= power;
            sigma += power * 2f64.powi(step);
        }
        let filled = ranks[1..].iter().rev().fold(0.0, |sum, &count| (sum + f64::from(count)) / 2.0);
        (registers * registers / (2.0 * std::f64::consts::LN_2 * (filled + registers * sigma))).round() as u64
    }
}

impl TryFrom<String> for Sketch {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let registers = STANDARD.decode(text).map_err(|_| "a sketch is not in base64")?;
        if ![0, Self::BYTES].contains(&registers.len()) || registers.iter().any(|&rank| rank > MAX_RANK) {
            return Err("a sketch has impossible registers");
        }
        Ok(Self(registers))
    }
}

impl From<Sketch> for String {
    fn from(sketch: Sketch) -> Self {
        STANDARD.encode(sketch.0)
    }
}

/// Distinct IPv4 addresses, IPv6 addresses and IPv6 /64 networks.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientSketch {
    pub ipv4: Sketch,
    pub ipv6: Sketch,
    pub ipv6_networks: Sketch,
}

impl ClientSketch {
    #[inline(always)]
    pub fn insert(&mut self, client: IpAddr) {
        match client {
            IpAddr::V4(address) => self.ipv4.insert(mix(address.to_bits().into())),
            IpAddr::V6(address) => {
                let network = mix((address.to_bits() >> 64) as u64);
                self.ipv6_networks.insert(network);
                self.ipv6.insert(mix(network ^ address.to_bits() as u64));
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.ipv4.merge(&other.ipv4);
        self.ipv6.merge(&other.ipv6);
        self.ipv6_networks.merge(&other.ipv6_networks);
    }

    pub fn is_empty(&self) -> bool {
        self.ipv4.is_empty() && self.ipv6.is_empty()
    }

    /// Distinct addresses of both IP versions.
    pub fn estimate(&self) -> u64 {
        self.ipv4.estimate().saturating_add(self.ipv6.estimate())
    }
}

// One step of SplitMix64. It has no key, since sketches from different servers must merge.
#[inline]
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    fn of(addresses: std::ops::Range<u32>) -> ClientSketch {
        let mut sketch = ClientSketch::default();
        addresses.for_each(|bits| sketch.insert(Ipv4Addr::from_bits(bits).into()));
        sketch
    }

    #[test]
    fn the_estimate_is_within_two_percent_at_every_size() {
        for count in [0, 1, 10, 1_000, 30_000, 90_000, 1_000_000] {
            let estimate = of(0..count).estimate();
            assert!(estimate.abs_diff(count.into()) * 50 <= count.into(), "{estimate} for {count}");
        }
    }

    #[test]
    fn merged_sketches_count_shared_clients_once() {
        let mut merged = of(0..6_000);
        merged.merge(&of(3_000..9_000));
        assert_eq!(merged, of(0..9_000));
    }

    #[test]
    fn hosts_of_one_ipv6_network_are_one_network() {
        let mut sketch = ClientSketch::default();
        (0..20).for_each(|host| sketch.insert(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).into()));
        assert_eq!((sketch.ipv6.estimate(), sketch.ipv6_networks.estimate()), (20, 1));
    }
}
