//! UDP datagrams and TCP segments, and the ports that make them DNS.

use catchment_protocol::window::Transport;
use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};

use super::message::deliver;
use super::streams::Segment;
use super::usual::field;
use super::{Cut, Decoded, Decoder, Flow, Path, Sink, Tunnel, Undecodable, VXLAN_PORT};
use crate::config::Settings;

const DNS: u8 = 1;
const TIMED: u8 = 2;
const VXLAN: u8 = 4;

/// A flood's SYNs enter the tables this many at a time, so that their buckets can be fetched ahead. Any other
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
        let mut roles = Vec::new();
        for (&port, role) in dns.chain(settings.rtt_ports.iter().map(|port| (port, TIMED))).chain(vxlan) {
            roles.resize(roles.len().max(usize::from(port) + 1), 0);
            roles[usize::from(port)] |= role;
        }
        Self(roles)
    }

    #[inline(always)]
    fn role(&self, port: u16) -> u8 {
        self.0.get(usize::from(port)).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn is_dns(&self, port: u16) -> bool {
        self.role(port) & DNS != 0
    }

    /// From a UDP or TCP header. pnet is not used for these, since it calls a function for some of their fields.
    #[inline(always)]
    fn flow(&self, path: Path, header: &[u8]) -> (Flow, u8, u8) {
        let (source_port, destination_port) =
            (u16::from_be_bytes(field(header, 0)), u16::from_be_bytes(field(header, 2)));
        let (from, to) = (self.role(source_port), self.role(destination_port));
        let (from_dns_port, to_dns_port) = (from & DNS != 0, to & DNS != 0);
        (Flow { path, source_port, destination_port, from_dns_port, to_dns_port }, from, to)
    }
}

impl Decoder {
    #[inline(always)]
    pub(super) fn udp(&mut self, path: Path, bytes: Cut<'_>, sink: &mut impl Sink) -> Decoded {
        let header = bytes.kept.first_chunk::<8>().ok_or(Undecodable)?;
        let (flow, from, to) = self.ports.flow(path, header);
        if (from | to) & (DNS | VXLAN) == 0 {
            return Ok(());
        }
        let payload = bytes.up_to(u16::from_be_bytes(field(header, 4)).into()).after(8).ok_or(Undecodable)?;
        if (from | to) & DNS != 0 {
            deliver(&flow, Transport::Udp, self.now_ns, payload, sink);
        } else if to & VXLAN != 0 {
            return self.vxlan(payload, sink);
        }
        Ok(())
    }

    /// An error leaves all as it was.
    #[inline(never)]
    pub(super) fn tcp(&mut self, path: &Path, kept: &[u8], len: usize, sink: &mut impl Sink) -> Decoded {
        let (path, bytes) = (*path, Cut { kept, len });
        let header = kept.first_chunk::<20>().ok_or(Undecodable)?;
        let (flow, from, to) = self.ports.flow(path, header);
        if (from | to) & TIMED == 0 {
            return Ok(());
        }
        let header_len = usize::from(header[12] >> 4) * 4;
        if header_len < 20 || header_len > bytes.len {
            return Err(Undecodable);
        }
        // A snap length that cuts the options still leaves all that a handshake needs.
        let payload = bytes.after(header_len).unwrap_or(Cut { kept: &[], len: bytes.len - header_len });
        let (flags, hash, is_dns) = (header[13], flow.hash(&self.key), (from | to) & DNS != 0);
        let sequence = u32::from_be_bytes(field(header, 4)).wrapping_add(u32::from(flags & SYN != 0));
        if flags & (SYN | RST) == SYN {
            let is_timed = flags & ACK != 0 && from & TIMED != 0;
            self.origins.prefetch(hash);
            if is_timed {
                self.handshakes.prefetch(hash);
            }
            self.openings.push(Opening { path, hash, time_ns: self.now_ns, sequence, is_dns, is_timed });
            if payload.len == 0 && self.openings.len() < OPENINGS_AT_ONCE {
                return Ok(());
            }
        }
        if !self.openings.is_empty() {
            self.note_openings(sink);
        }
        if flags & (SYN | ACK | RST) == ACK && to & TIMED != 0 {
            self.acknowledge(&{ flow }, sequence, u32::from_be_bytes(field(header, 8)), sink);
        }
        if is_dns && (payload.len > 0 || flags & (FIN | RST) != 0) {
            // What a reset carries is a diagnosis, not part of the stream (RFC 9293, section 3.5.3).
            let payload = if flags & RST == 0 { payload } else { Cut::whole(&[]) };
            let origin = if payload.len > 0 { self.origins.take(hash) } else { None };
            let segment = Segment { sequence, payload, origin, closes: flags & (FIN | RST) != 0 };
            self.streams.add(&{ flow }, hash, segment, self.now_ns, sink);
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn note_openings(&mut self, sink: &mut impl Sink) {
        let Self { openings, origins, handshakes, .. } = self;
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
            self.streams.prefetch(server_hash);
            self.streams.prefetch(flow.hash(&self.key));
            // A flood of SYNs soon pushes a real connection's origins out; its ACK tells them again.
            self.origins.set_if_unknown(flow.hash(&self.key), sequence);
            self.origins.set_if_unknown(server_hash, acknowledged);
        }
    }
}
