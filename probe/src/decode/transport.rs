//! UDP datagrams and TCP segments, and the ports that make them DNS.

use std::hint::black_box;

use catchment_protocol::window::Transport;
use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};
use pnet_packet::tcp::TcpPacket;
use pnet_packet::udp::UdpPacket;

use super::message::deliver;
use super::streams::Segment;
use super::{Cut, Decoded, Decoder, Flow, Path, Sink, Tunnel, Undecodable, VXLAN_PORT};
use crate::config::Settings;

const DNS: u8 = 1;
const TIMED: u8 = 2;
const VXLAN: u8 = 4;

/// A flood's SYNs enter the tables this many at a time, so that their cache misses overlap. Any other
/// segment first lets in those before it.
pub(super) const OPENINGS_AT_ONCE: usize = 64;

/// A SYN or a SYN-ACK.
pub(super) struct Opening {
    path: Path,
    hash: u64,
    time_ns: u64,
    /// That of the stream's first byte.
    sequence: u32,
    is_dns: bool,
    is_timed: bool,
}

/// The roles of each port. Only the low ports are in a table, since clients' ports are all over the range
/// and would crowd the processor's cache.
pub(super) struct Ports(Vec<u8>);

impl Ports {
    pub fn new(settings: &Settings) -> Self {
        let vxlan = settings.tunnels.contains(&Tunnel::Vxlan).then_some((&VXLAN_PORT, VXLAN));
        let dns = settings.dns_ports.iter().map(|port| (port, DNS | TIMED));
        let mut roles = vec![0];
        for (&port, role) in dns.chain(settings.rtt_ports.iter().map(|port| (port, TIMED))).chain(vxlan) {
            roles.resize(roles.len().max(usize::from(port) + 2), 0);
            roles[usize::from(port)] |= role;
        }
        Self(roles)
    }

    #[inline(always)]
    fn role(&self, port: u16) -> u8 {
        self.0[usize::from(port).min(self.0.len() - 1)]
    }

    #[inline(always)]
    fn flow(&self, path: Path, source_port: u16, destination_port: u16) -> (Flow, u8, u8) {
        let (from, to) = (self.role(source_port), self.role(destination_port));
        let (from_dns_port, to_dns_port) = (from & DNS != 0, to & DNS != 0);
        (Flow { path, source_port, destination_port, from_dns_port, to_dns_port }, from, to)
    }
}

impl Decoder {
    #[inline(always)]
    pub(super) fn udp(&mut self, path: Path, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        let header =
            bytes.kept.first_chunk::<8>().and_then(|fixed| UdpPacket::new(fixed)).ok_or(Undecodable)?;
        let (flow, from, to) = self.ports.flow(path, header.get_source(), header.get_destination());
        if (from | to) & (DNS | VXLAN) == 0 {
            return Ok(());
        }
        let payload = bytes.up_to(header.get_length().into()).after(8).ok_or(Undecodable)?;
        if (from | to) & DNS != 0 {
            deliver(&flow, Transport::Udp, self.now_ns, payload, sink);
        } else if to & VXLAN != 0 {
            return self.vxlan(payload, sink);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn tcp(&mut self, path: Path, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        let header =
            bytes.kept.first_chunk::<20>().and_then(|fixed| TcpPacket::new(fixed)).ok_or(Undecodable)?;
        let (flow, from, to) = self.ports.flow(path, header.get_source(), header.get_destination());
        if (from | to) & TIMED == 0 {
            return Ok(());
        }
        let header_len = usize::from(header.get_data_offset()) * 4;
        if header_len < 20 || header_len > bytes.len {
            return Err(Undecodable);
        }
        // A snap length that cuts the options still leaves all that a handshake needs.
        let payload = bytes.after(header_len).unwrap_or(Cut { kept: &[], len: bytes.len - header_len });
        let (flags, hash, is_dns) = (header.get_flags(), flow.hash(&self.key), (from | to) & DNS != 0);
        let sequence = header.get_sequence().wrapping_add(u32::from(flags & SYN != 0));
        if flags & (SYN | RST) == SYN {
            let is_timed = flags & ACK != 0 && from & TIMED != 0;
            self.openings.push(Opening { path, hash, time_ns: self.now_ns, sequence, is_dns, is_timed });
            if payload.len == 0 && self.openings.len() < OPENINGS_AT_ONCE {
                return Ok(());
            }
        }
        if !self.openings.is_empty() {
            self.note_openings(sink);
        }
        if flags & (SYN | ACK | RST) == ACK && to & TIMED != 0 {
            self.acknowledge(&flow, sequence, header.get_acknowledgement(), sink);
        }
        if is_dns && (payload.len > 0 || flags & (FIN | RST) != 0) {
            // What a reset carries is a diagnosis, not part of the stream (RFC 9293, section 3.5.3).
            let payload = if flags & RST == 0 { payload } else { Cut::whole(&[]) };
            let origin = if payload.len > 0 { self.origins.take(hash) } else { None };
            let segment = Segment { sequence, payload, origin, closes: flags & (FIN | RST) != 0 };
            self.streams.add(&flow, hash, segment, self.now_ns, sink);
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn note_openings(&mut self, sink: &mut impl Sink) {
        let Self { openings, origins, handshakes, .. } = self;
        black_box(openings.iter().fold(0, |any, opening| {
            // Only a SYN-ACK has a handshake; the others read a bucket that stays in the cache.
            let (hash, sequence) = if opening.is_timed { (opening.hash, opening.sequence) } else { (0, 0) };
            any | u64::from(origins.touch(opening.hash)) | handshakes.touch(hash, sequence)
        }));
        for Opening { path, hash, time_ns, sequence, is_dns, is_timed } in openings.drain(..) {
            if is_dns {
                origins.set(hash, sequence);
            }
            if is_timed && let Some(rtt_us) = handshakes.offer(hash, sequence, time_ns, sink.health()) {
                sink.round_trip(&path.reversed(), rtt_us);
            }
        }
    }

    #[inline(never)]
    fn acknowledge(&mut self, flow: &Flow, sequence: u32, acknowledged: u32, sink: &mut impl Sink) {
        let server_hash = flow.reversed().hash(&self.key);
        let Some(sample) = self.handshakes.complete(server_hash, acknowledged, self.now_ns) else { return };
        if let Some(rtt_us) = sample {
            sink.round_trip(&flow.path, rtt_us);
        }
        if flow.to_dns_port {
            // A flood of SYNs soon pushes a real connection's origins out; its ACK tells them again.
            self.origins.set_if_unknown(flow.hash(&self.key), sequence);
            self.origins.set_if_unknown(server_hash, acknowledged);
        }
    }
}
