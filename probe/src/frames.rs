//! Builds Ethernet frames with DNS in them, for simulations and tests. Checksums are left at zero, as by a
//! sender that offloads them.
//!
//! ```
//! use catchment_probe::frames::{Query, udp};
//!
//! let (client, server) = ("192.0.2.7:4000".parse().unwrap(), "203.0.113.1:53".parse().unwrap());
//! let query = Query::new("www.example", 1);
//! let asked = udp(client, server, &query.message());
//! let answered = udp(server, client, &query.response(0));
//! assert!(answered.len() > asked.len());
//! ```

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use pnet_packet::tcp::TcpFlags::{ACK, FIN, PSH, RST, SYN};

const MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];

/// A frame with an IP packet. It is IPv4 if both addresses are.
pub fn ip(source: IpAddr, destination: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let len = |header_len: usize| ((header_len + payload.len()) as u16).to_be_bytes();
    if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
        let (start, middle) = ([8, 0, 0x45, 0], [0, 0, 0, 0, 64, protocol, 0, 0]);
        return [&MACS[..], &start, &len(20), &middle, &source.octets(), &destination.octets(), payload]
            .concat();
    }
    let octets = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    let start = [0x86, 0xdd, 0x60, 0, 0, 0];
    [&MACS[..], &start, &len(0), &[protocol, 64], &octets(source), &octets(destination), payload].concat()
}

/// A frame with a UDP datagram.
pub fn udp(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let header = [source.port(), destination.port(), (8 + payload.len()) as u16, 0].map(u16::to_be_bytes);
    ip(source.ip(), destination.ip(), 17, &[header.as_flattened(), payload].concat())
}

/// A frame with a TCP segment. `numbers` are its sequence and acknowledgement numbers.
pub fn tcp(
    source: SocketAddr,
    destination: SocketAddr,
    numbers: [u32; 2],
    flags: u8,
    payload: &[u8],
) -> Vec<u8> {
    let (ports, numbers) =
        ([source.port(), destination.port()].map(u16::to_be_bytes), numbers.map(u32::to_be_bytes));
    let rest = [0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
    ip(
        source.ip(),
        destination.ip(),
        6,
        &[ports.as_flattened(), numbers.as_flattened(), &rest, payload].concat(),
    )
}

/// A message with the length prefix that it has in a TCP stream.
pub fn prefixed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// A whole connection with one query and its response, as the server sees it. Each frame comes with its
/// time since the first. Connections between the same ports need different `seed`s.
pub fn tcp_exchange(
    (client, server): (SocketAddr, SocketAddr),
    seed: u32,
    rtt: Duration,
    query: &[u8],
    response: &[u8],
) -> [(Duration, Vec<u8>); 7] {
    let (query, response) = (prefixed(query), prefixed(response));
    let (client_isn, server_isn) = (seed.wrapping_mul(0x9e37_79b9), seed.wrapping_mul(0x85eb_ca6b));
    let up = |sent: usize, received: usize, flags, payload: &[u8]| {
        let numbers = [client_isn.wrapping_add(sent as u32), server_isn.wrapping_add(received as u32)];
        tcp(client, server, numbers, flags, payload)
    };
    let down = |sent: usize, received: usize, flags, payload: &[u8]| {
        let numbers = [server_isn.wrapping_add(sent as u32), client_isn.wrapping_add(received as u32)];
        tcp(server, client, numbers, flags, payload)
    };
    let (asked, answered) = (1 + query.len(), 1 + response.len());
    [
        (Duration::ZERO, up(0, 0, SYN, &[])),
        (Duration::ZERO, down(0, 1, SYN | ACK, &[])),
        (rtt, up(1, 1, ACK, &[])),
        (rtt, up(1, 1, PSH | ACK, &query)),
        (rtt, down(1, asked, PSH | ACK, &response)),
        (2 * rtt, up(asked, answered, FIN | ACK, &[])),
        (2 * rtt, down(answered, asked + 1, FIN | ACK, &[])),
    ]
}

/// A DNS query, and the responses to it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Query<'a> {
    /// Labels set apart by dots. Each is cut to 63 bytes.
    pub name: &'a str,
    pub qtype: u16,
    pub id: u16,
    pub edns: bool,
    pub dnssec_ok: bool,
}

impl<'a> Query<'a> {
    /// With EDNS, and without the DO bit.
    pub fn new(name: &'a str, qtype: u16) -> Self {
        Self { name, qtype, id: 0, edns: true, dnssec_ok: false }
    }

    /// `records` are in the answer section, or else in the authority section.
    fn build(
        &self,
        flags: u16,
        [answers, authorities]: [u16; 2],
        records: &[u8],
        upper_rcode: u8,
    ) -> Vec<u8> {
        let header = [self.id, flags, 1, answers, authorities, self.edns.into()].map(u16::to_be_bytes);
        let mut message = Vec::with_capacity(32 + self.name.len() + records.len());
        message.extend(header.as_flattened());
        for label in self.name.split('.').filter(|label| !label.is_empty()) {
            message.push(label.len().min(63) as u8);
            message.extend(label.bytes().take(63));
        }
        message.push(0);
        message.extend([self.qtype, 1].map(u16::to_be_bytes).as_flattened());
        message.extend(records);
        if self.edns {
            message.extend([0, 0, 41, 4, 208, upper_rcode, 0, u8::from(self.dnssec_ok) << 7, 0, 0, 0]);
        }
        message
    }

    pub fn message(&self) -> Vec<u8> {
        self.build(0, [0, 0], &[], 0)
    }

    /// An authoritative response, with one address if the code is 0. Codes above 15 need EDNS.
    pub fn response(&self, rcode: u16) -> Vec<u8> {
        let address = [0xc0, 12, 0, 1, 0, 1, 0, 0, 14, 16, 0, 4, 192, 0, 2, 1];
        let records = if rcode == 0 { &address[..] } else { &[] };
        self.build(0x8400 | rcode & 0xf, [(rcode == 0).into(), 0], records, (rcode >> 4) as u8)
    }

    /// A delegation to one name server.
    pub fn referral(&self) -> Vec<u8> {
        self.build(0x8000, [0, 1], &[0xc0, 12, 0, 2, 0, 1, 0, 0, 14, 16, 0, 5, 2, b'n', b's', 0xc0, 12], 0)
    }
}
