//! Link-layer headers and VLAN tags.

use pnet_packet::ethernet::EthernetPacket;

use super::{Cut, Decoded, Decoder, Sink, Undecodable};

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;
/// 802.1ad, and the type that QinQ had before it.
const PROVIDER_VLAN: u16 = 0x88a8;
const OLD_PROVIDER_VLAN: u16 = 0x9100;
const MAX_VLAN_TAGS: usize = 8;

/// What a frame starts with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    /// Four bytes of address family, as on BSD loopback devices.
    Null,
    Raw,
    LinuxCooked,
    LinuxCooked2,
}

impl Link {
    pub const VLAN_TYPES: [u16; 3] = [VLAN, PROVIDER_VLAN, OLD_PROVIDER_VLAN];

    /// From a number in tcpdump.org's list of link types. Raw IP is 12 or 14 on a live device.
    pub fn from_number(number: u32) -> anyhow::Result<Self> {
        Ok(match number {
            1 => Self::Ethernet,
            0 | 108 => Self::Null,
            12 | 14 | 101 | 228 | 229 => Self::Raw,
            113 => Self::LinuxCooked,
            276 => Self::LinuxCooked2,
            _ => anyhow::bail!(
                "link type {number} is not supported; capture on an Ethernet, raw IP or loopback device, \
                 or on `any`"
            ),
        })
    }
}

#[inline]
fn type_at(bytes: Cut<'_>, at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.kept.get(at..)?.first_chunk()?))
}

/// The EtherType of what a frame carries, and its bytes.
#[inline(always)]
fn unwrap(link: Link, bytes: Cut<'_>) -> Option<(u16, Cut<'_>)> {
    let (mut ether_type, mut payload) = if link == Link::Ethernet {
        (EthernetPacket::new(bytes.kept.first_chunk::<14>()?)?.get_ethertype().0, bytes.after(14)?)
    } else {
        unwrap_other(link, bytes)?
    };
    for _ in 0..=MAX_VLAN_TAGS {
        if !matches!(ether_type, VLAN | PROVIDER_VLAN | OLD_PROVIDER_VLAN) {
            return Some((ether_type, payload));
        }
        (ether_type, payload) = (type_at(payload, 2)?, payload.after(4)?);
    }
    None
}

#[inline]
fn unwrap_other(link: Link, bytes: Cut<'_>) -> Option<(u16, Cut<'_>)> {
    let payload = match link {
        Link::LinuxCooked => return Some((type_at(bytes, 14)?, bytes.after(16)?)),
        Link::LinuxCooked2 => return Some((type_at(bytes, 0)?, bytes.after(20)?)),
        // The family's number and byte order depend on the writer's system; the IP version does not.
        Link::Null => bytes.after(4)?,
        Link::Raw | Link::Ethernet => bytes,
    };
    Some((if payload.kept.first()? >> 4 == 6 { IPV6 } else { IPV4 }, payload))
}

impl Decoder {
    #[inline(always)]
    pub(super) fn frame(&mut self, link: Link, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        let (ether_type, packet) = unwrap(link, bytes).ok_or(Undecodable)?;
        self.ip(ether_type, packet, sink)
    }
}
