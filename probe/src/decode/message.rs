//! A parsed DNS message. Every input gives these to the counting, which knows nothing of where they came from.

use catchment_protocol::window::Transport;

use super::dns::{self, Wire};
use super::name::Name;
use super::{Cut, Flow, Sink};

/// What queries and responses have alike.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    /// Unix nanoseconds.
    pub time_ns: u64,
    /// As from [`address_bits`](super::address_bits).
    pub client: u128,
    pub server: u128,
    pub ipv6: bool,
    pub client_port: u16,
    pub server_port: u16,
    pub transport: Transport,
    pub id: u16,
    pub flags: Flags,
    /// The whole message's size, even if less of it was captured.
    pub len: u16,
    pub question: Option<Question<'a>>,
}

/// The second 16 bits of a header.
#[derive(Debug, Clone, Copy, Default)]
pub struct Flags(pub u16);

impl Flags {
    #[inline(always)]
    pub fn is_response(self) -> bool {
        self.0 & 0x8000 != 0
    }

    #[inline(always)]
    pub fn opcode(self) -> u8 {
        (self.0 >> 11 & 0xf) as u8
    }

    #[inline(always)]
    pub fn is_authoritative(self) -> bool {
        self.0 & 0x0400 != 0
    }

    #[inline(always)]
    pub fn is_truncated(self) -> bool {
        self.0 & 0x0200 != 0
    }

    #[inline(always)]
    pub fn rcode(self) -> u8 {
        (self.0 & 0xf) as u8
    }
}

/// The first question.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// `None` if it is compressed or too long.
    pub name: Option<Name<'a>>,
    pub qtype: u16,
    pub qclass: u16,
}

/// What a query's OPT record says.
#[derive(Debug, Clone, Copy, Default)]
pub struct Edns {
    pub udp_size: u16,
    /// The prefix length of its client subnet.
    pub subnet_len: u8,
    /// Those of the four constants that apply.
    pub marks: u8,
}

impl Edns {
    pub const PRESENT: u8 = 1;
    pub const COOKIE: u8 = 2;
    pub const SUBNET: u8 = 4;
    pub const DNSSEC_OK: u8 = 0x80;

    #[inline(always)]
    pub fn has(self, mark: u8) -> bool {
        self.marks & mark != 0
    }
}

/// What a response says besides its flags.
#[derive(Clone, Copy)]
pub struct Outcome<'a> {
    /// With the upper bits from the OPT record.
    pub rcode: u16,
    pub is_referral: bool,
    /// As much of the message as the input has, for what only a sample needs.
    pub bytes: &'a [u8],
}

impl Outcome<'_> {
    pub fn extended_error(&self) -> Option<u16> {
        Wire::new(self.bytes)?.extended_error()
    }
}

/// Parses bytes that stand where a DNS message should, to or from a DNS port.
#[inline(always)]
pub fn deliver(flow: &Flow, transport: Transport, time_ns: u64, bytes: Cut<'_>, sink: &mut impl Sink) {
    let Some(wire) = Wire::new(bytes.kept) else {
        return sink.health().undecodable_packets += 1;
    };
    let flags = wire.flags();
    let message = |flow: Flow, question| Message {
        time_ns,
        client: flow.path.source,
        server: flow.path.destination,
        ipv6: flow.path.ipv6,
        client_port: flow.source_port,
        server_port: flow.destination_port,
        transport,
        id: wire.id(),
        flags,
        len: bytes.len as u16,
        question,
    };
    if !flags.is_response() && flow.to_dns_port {
        let dns::Asked { question, end } = wire.question();
        sink.query(&message(*flow, question), wire.query_edns(end));
    } else if flags.is_response() && flow.from_dns_port {
        let dns::Asked { question, end } = wire.question();
        let upper = wire.extended_rcode();
        let rcode = u16::from(upper) << 4 | u16::from(flags.rcode());
        let outcome = Outcome { rcode, is_referral: (upper == 0) & wire.is_referral(end), bytes: bytes.kept };
        sink.response(&message(flow.reversed(), question), outcome);
    }
}
