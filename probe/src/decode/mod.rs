//! From frames to DNS messages and round-trip samples. Nothing here allocates after start-up or does I/O.

mod dns;
mod fragments;
mod handshakes;
mod held;
mod ip;
mod link;
mod message;
mod name;
mod origins;
mod stream;
mod streams;
mod transport;
mod tunnel;
mod usual;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use catchment_protocol::window::Health;

pub use handshakes::HANDSHAKE_BYTES;
pub use link::Link;
#[cfg(test)]
pub use message::deliver;
pub use message::{Edns, Flags, Message, Outcome, Question};
pub use name::{Name, presentation};
pub use tunnel::{Tunnel, VXLAN_PORT};

use crate::config::Settings;
use crate::hash::{Key, hash_of, random_key};

pub const NS_PER_S: u64 = 1_000_000_000;
/// The origins, the early ACKs, the port table, the datagram table and the scratch buffers.
pub const DECODER_FIXED_BYTES: usize = 800 << 10;
const SWEEP_EVERY_NS: u64 = NS_PER_S / 16;
/// A time of the last sweep that is far from every frame's, so that the next frame takes the slow path.
const NEW_FILE: u64 = u64::MAX / 2;

/// Whether two times are at most `distance_ns` apart.
#[inline(always)]
pub fn is_near(a_ns: u64, b_ns: u64, distance_ns: u64) -> bool {
    a_ns.wrapping_sub(b_ns).wrapping_add(distance_ns) <= 2 * distance_ns
}

/// One captured frame.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// Unix nanoseconds.
    pub time_ns: u64,
    pub link: Link,
    pub bytes: Cut<'a>,
}

/// Bytes whose end the snap length may have cut off.
#[derive(Debug, Clone, Copy)]
pub struct Cut<'a> {
    pub kept: &'a [u8],
    /// The length on the wire, at least that of `kept`.
    pub len: usize,
}

impl<'a> Cut<'a> {
    #[inline(always)]
    pub fn new(kept: &'a [u8], wire_len: usize) -> Self {
        Self { kept, len: wire_len.max(kept.len()) }
    }

    #[inline(always)]
    pub fn whole(kept: &'a [u8]) -> Self {
        Self { kept, len: kept.len() }
    }

    #[inline(always)]
    fn after(self, header_len: usize) -> Option<Self> {
        Some(Self { kept: self.kept.get(header_len..)?, len: self.len - header_len })
    }

    #[inline(always)]
    fn up_to(self, len: usize) -> Self {
        Self { kept: &self.kept[..len.min(self.kept.len())], len: len.min(self.len) }
    }
}

/// An address as a number. IPv4 is in the low 32 bits.
pub fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[inline]
pub fn address_of(bits: u128, ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::from_bits(bits).into() } else { Ipv4Addr::from_bits(bits as u32).into() }
}

/// The addresses of a packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Path {
    pub source: u128,
    pub destination: u128,
    pub ipv6: bool,
}

impl Path {
    #[inline(always)]
    fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ipv6: self.ipv6 }
    }
}

/// One direction of a conversation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flow {
    pub path: Path,
    pub source_port: u16,
    pub destination_port: u16,
    pub from_dns_port: bool,
    pub to_dns_port: bool,
}

impl Flow {
    #[inline(always)]
    fn hash(&self, key: &Key) -> u64 {
        let ports = u64::from(self.source_port) << 16 | u64::from(self.destination_port);
        let rest = ports | u64::from(self.path.ipv6) << 32;
        hash_of(key, [self.path.source, self.path.destination, rest.into()])
    }

    #[inline(always)]
    fn reversed(&self) -> Self {
        Self {
            path: self.path.reversed(),
            source_port: self.destination_port,
            destination_port: self.source_port,
            from_dns_port: self.to_dns_port,
            to_dns_port: self.from_dns_port,
        }
    }
}

/// Takes what an input finds.
pub trait Sink {
    fn query(&mut self, message: &Message<'_>, edns: Edns);
    fn response(&mut self, message: &Message<'_>, outcome: Outcome<'_>);
    /// `path` leads from the client to the server.
    fn round_trip(&mut self, path: &Path, rtt_us: u32);
    fn health(&mut self) -> &mut Health;
    /// Tells the time, several times a second.
    fn advance(&mut self, now_ns: u64);
    /// Says that no query so far will get a response.
    fn finish(&mut self);
}

/// What an input keeps between its messages.
pub trait Source {
    /// Moves the clock, and gives up on some of what has waited too long.
    fn advance(&mut self, now_ns: u64, sink: &mut impl Sink);
    /// Ends the input: gives all that still waits, and forgets it.
    fn finish(&mut self, sink: &mut impl Sink);
}

/// The sizes of one decoder's tables.
#[derive(Debug, Clone, Copy)]
pub struct FlowLimits {
    pub handshakes: usize,
    pub stream_bytes: usize,
    /// For fragments and for TCP data that awaits the rest of its message.
    pub held_bytes: usize,
}

/// A header is cut short, or its lengths cannot be true.
struct Undecodable;

type Decoded = Result<(), Undecodable>;

/// The state that outlives a packet.
pub struct Decoder {
    key: Key,
    ports: transport::Ports,
    tunnels: Vec<Tunnel>,
    /// How many tunnels and reassembled datagrams are around the bytes being decoded.
    depth: u8,
    now_ns: u64,
    swept_ns: u64,
    fragments: fragments::Fragments,
    handshakes: handshakes::Handshakes,
    origins: origins::Origins,
    /// SYNs and SYN-ACKs that are not in those two tables yet.
    openings: Vec<transport::Opening>,
    streams: streams::Streams,
}

impl Decoder {
    pub fn new(settings: &Settings, limits: FlowLimits) -> Self {
        Self {
            key: random_key(),
            ports: transport::Ports::new(settings),
            tunnels: settings.tunnels.clone(),
            depth: 0,
            now_ns: 0,
            swept_ns: 0,
            fragments: fragments::Fragments::new(limits.held_bytes / 3),
            handshakes: handshakes::Handshakes::new(limits.handshakes),
            origins: origins::Origins::new(),
            openings: Vec::with_capacity(transport::OPENINGS_AT_ONCE),
            streams: streams::Streams::new(limits.stream_bytes, limits.held_bytes / 3 * 2),
        }
    }

    /// Expects frames from several interfaces, which are read in turns and so not in order of time.
    pub fn expect_disorder(&mut self) {
        self.handshakes.remember_early_acks();
    }

    #[inline(always)]
    pub fn decode(&mut self, frame: Frame<'_>, sink: &mut impl Sink) {
        self.advance(frame.time_ns, sink);
        sink.health().packets += 1;
        if !self.usual_frame(frame.link, frame.bytes.kept, sink) {
            self.any_frame(frame.link, frame.bytes.kept, frame.bytes.len, sink);
        }
    }

    /// Takes a frame's fields one by one, so that they arrive in registers.
    #[inline(never)]
    fn any_frame(&mut self, link: Link, kept: &[u8], len: usize, sink: &mut impl Sink) {
        if self.frame(link, Cut::new(kept, len), sink).is_err() {
            sink.health().undecodable_packets += 1;
        }
    }

    #[cold]
    fn sweep(&mut self, now_ns: u64, sink: &mut impl Sink) {
        if self.swept_ns == NEW_FILE && now_ns + NS_PER_S < self.now_ns {
            self.finish(sink);
        }
        self.swept_ns = now_ns;
        self.note_openings(sink);
        self.streams.sweep(now_ns, sink);
        self.fragments.sweep(now_ns, sink.health());
        sink.advance(now_ns);
    }

    /// Connections go on into the next file, unless it starts well before the last one ended.
    pub fn expect_new_file(&mut self) {
        self.swept_ns = NEW_FILE;
    }
}

impl Source for Decoder {
    #[inline(always)]
    fn advance(&mut self, now_ns: u64, sink: &mut impl Sink) {
        if !is_near(now_ns, self.swept_ns, SWEEP_EVERY_NS - 1) {
            self.sweep(now_ns, sink);
        }
        self.now_ns = now_ns;
    }

    fn finish(&mut self, sink: &mut impl Sink) {
        self.note_openings(sink);
        self.streams.finish(sink);
        self.fragments.finish(sink.health());
        self.handshakes.clear();
        self.origins.clear();
        sink.finish();
    }
}
