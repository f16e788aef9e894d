//! A row's source in a form that sorts each prefix right after its clients, so that rows fold in one pass.

use catchment_protocol::window::{FOLD_PREFIX_LEN, Source};

use crate::decode::address_of;

/// How many low bits of an address are left out, for IPv4 and for IPv6.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct HostBits(u8, u8);

impl HostBits {
    pub const NONE: Self = Self(0, 0);
    pub const FOLDED: Self = Self::beyond(FOLD_PREFIX_LEN);

    pub const fn beyond((ipv4_len, ipv6_len): (u8, u8)) -> Self {
        Self(32u8.saturating_sub(ipv4_len), 128u8.saturating_sub(ipv6_len))
    }

    #[inline(always)]
    pub fn of(self, ipv6: bool) -> u8 {
        if ipv6 { self.1 } else { self.0 }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// 4 or 6, or more for the overflow.
    pub version: u8,
    /// The last address that the source covers.
    pub last: u128,
    pub host_bits: u8,
}

impl Place {
    pub const OVERFLOW: Self = Self { version: u8::MAX, last: 0, host_bits: u8::MAX };

    #[inline(always)]
    pub fn new(bits: u128, ipv6: bool, host_bits: u8) -> Self {
        let hosts = !u128::MAX.unbounded_shl(host_bits.into());
        Self { version: if ipv6 { 6 } else { 4 }, last: bits | hosts, host_bits }
    }

    #[inline(always)]
    pub fn is_ipv6(self) -> bool {
        self.version == 6
    }

    #[inline(always)]
    pub fn is_client(self) -> bool {
        self.host_bits == 0
    }

    /// The /24 or /48 around it, or itself if it is wider.
    #[inline]
    pub fn folded(self) -> Self {
        let host_bits = HostBits::FOLDED.of(self.is_ipv6());
        if self.host_bits >= host_bits { self } else { Self::new(self.last, self.is_ipv6(), host_bits) }
    }

    #[inline]
    pub fn source(self) -> Source {
        let address = address_of(self.last, self.is_ipv6());
        match self.host_bits {
            0 => Source::Client(address),
            u8::MAX => Source::Overflow,
            host_bits => Source::prefix(address, if self.is_ipv6() { 128 } else { 32 } - host_bits),
        }
    }
}
