//! GRE, ERSPAN, VXLAN and IP-in-IP, each opened only when a setting asks for it.

use pnet_packet::gre::GrePacket;
use serde::Deserialize;

use super::link::{IPV4, IPV6};
use super::{Cut, Decoded, Decoder, Link, Sink, Undecodable};

/// RFC 7348, section 5.
pub const VXLAN_PORT: u16 = 4789;
const GRE: u8 = 47;
const BRIDGED_ETHERNET: u16 = 0x6558;
const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

/// A kind of encapsulation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Tunnel {
    Gre,
    Erspan,
    Vxlan,
    Ipip,
}

impl Tunnel {
    /// The IP protocols that carry it. VXLAN has a UDP port instead.
    pub fn protocols(self) -> &'static [u8] {
        match self {
            Self::Gre | Self::Erspan => &[GRE],
            Self::Ipip => &[4, 41],
            Self::Vxlan => &[],
        }
    }
}

/// The kind of a GRE packet, and the frame or packet inside (RFC 2784, RFC 2890, draft-foschiano-erspan).
fn gre(bytes: Cut<'_>) -> Option<Option<(Tunnel, Link, Cut<'_>)>> {
    let header = GrePacket::new(bytes.kept)?;
    if header.get_version() != 0 || header.get_routing_present() != 0 {
        return Some(None);
    }
    let sequenced = header.get_sequence_present();
    let options = header.get_checksum_present() + header.get_key_present() + sequenced;
    let payload = bytes.after(4 + 4 * usize::from(options))?;
    Some(match header.get_protocol_type() {
        IPV4 | IPV6 => Some((Tunnel::Gre, Link::Raw, payload)),
        BRIDGED_ETHERNET => Some((Tunnel::Gre, Link::Ethernet, payload)),
        // Type I has no header of its own, and is told from type II by having no sequence number.
        ERSPAN_1_OR_2 => Some((Tunnel::Erspan, Link::Ethernet, payload.after(8 * usize::from(sequenced))?)),
        ERSPAN_3 => {
            let header = payload.kept.first_chunk::<12>()?;
            let link = if header[10] >> 2 & 0x1f == 2 { Link::Raw } else { Link::Ethernet };
            Some((Tunnel::Erspan, link, payload.after(12 + 8 * usize::from(header[11] & 1))?))
        }
        _ => None,
    })
}

impl Decoder {
    pub(super) fn is_tunnel(&self, protocol: u8) -> bool {
        self.tunnels.iter().any(|tunnel| tunnel.protocols().contains(&protocol))
    }

    pub(super) fn tunnel(&mut self, protocol: u8, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        if !self.is_tunnel(protocol) {
            return Ok(());
        }
        if protocol != GRE {
            return self.inner(Link::Raw, bytes, sink);
        }
        match gre(bytes).ok_or(Undecodable)? {
            Some((tunnel, link, inner)) if self.tunnels.contains(&tunnel) => self.inner(link, inner, sink),
            _ => Ok(()),
        }
    }

    #[cold]
    pub(super) fn vxlan(&mut self, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        self.inner(Link::Ethernet, bytes.after(8).ok_or(Undecodable)?, sink)
    }

    #[inline(never)]
    fn inner(&mut self, link: Link, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        self.nested(|decoder| decoder.frame(link, bytes, sink))
    }
}
