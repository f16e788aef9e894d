//! What the kernel says about interfaces and addresses, through rtnetlink(7).

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, send, socket,
};

const MESSAGE_HEADER_BYTES: usize = 16;
const LINK_HEADER_BYTES: usize = 16;
const IFLA_XDP: u16 = 43;
const IFLA_XDP_ATTACHED: u16 = 2;
const NO_NETLINK: &str = "cannot ask the kernel about interfaces; allow this service AF_NETLINK sockets";

/// An interface as it is now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    /// A recreated interface has a new index.
    pub index: u32,
    pub is_up: bool,
    pub has_xdp: bool,
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let [a, b, c, d] = *bytes.first_chunk()?;
        let (len, kind) = (usize::from(u16::from_ne_bytes([a, b])), u16::from_ne_bytes([c, d]));
        let value = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((kind & libc::NLA_TYPE_MASK as u16, value))
    })
}

fn parse_link(body: &[u8]) -> Option<Interface> {
    let is_up = u32_at(body, 8)? & libc::IFF_UP as u32 != 0;
    let mut interface = Interface { index: u32_at(body, 4)?, is_up, ..Interface::default() };
    for (kind, value) in attributes(body.get(LINK_HEADER_BYTES..)?) {
        if kind == libc::IFLA_IFNAME {
            interface.name = String::from_utf8_lossy(value).trim_end_matches('\0').to_owned();
        } else if kind == IFLA_XDP {
            interface.has_xdp =
                attributes(value).any(|(kind, mode)| kind == IFLA_XDP_ATTACHED && mode != [0]);
        }
    }
    Some(interface)
}

/// Adds the interfaces in one datagram of a dump, and tells whether more will follow.
pub fn parse_links(mut bytes: &[u8], interfaces: &mut Vec<Interface>) -> bool {
    while let Some(len) = u32_at(bytes, 0).map(|len| len as usize) {
        let Some(body) = bytes.get(MESSAGE_HEADER_BYTES..len) else { return false };
        if u16::from_ne_bytes([bytes[4], bytes[5]]) != libc::RTM_NEWLINK {
            return false;
        }
        interfaces.extend(parse_link(body));
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    true
}

fn route_socket(flags: SockFlag) -> anyhow::Result<OwnedFd> {
    let flags = flags | SockFlag::SOCK_CLOEXEC;
    socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute).context(NO_NETLINK)
}

pub fn list() -> anyhow::Result<Vec<Interface>> {
    let socket = route_socket(SockFlag::empty())?;
    let mut request = [0; MESSAGE_HEADER_BYTES + LINK_HEADER_BYTES];
    request[..4].copy_from_slice(&((MESSAGE_HEADER_BYTES + LINK_HEADER_BYTES) as u32).to_ne_bytes());
    request[4..6].copy_from_slice(&libc::RTM_GETLINK.to_ne_bytes());
    request[6..8].copy_from_slice(&((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16).to_ne_bytes());
    send(socket.as_raw_fd(), &request, MsgFlags::empty()).context(NO_NETLINK)?;
    let (mut interfaces, mut buffer) = (Vec::new(), vec![0; 32 << 10]);
    loop {
        let len = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty()).context(NO_NETLINK)?;
        if len == 0 || !parse_links(&buffer[..len], &mut interfaces) {
            return Ok(interfaces);
        }
    }
}

/// The addresses of all interfaces, in order.
pub fn own_addresses() -> anyhow::Result<Vec<IpAddr>> {
    let all = nix::ifaddrs::getifaddrs().context(NO_NETLINK)?.filter_map(|entry| {
        let address = entry.address?;
        address
            .as_sockaddr_in()
            .map(|v4| v4.ip().into())
            .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    let mut addresses: Vec<IpAddr> = all.collect();
    addresses.sort_unstable();
    Ok(addresses)
}

/// The kernel's notices that an interface or an address changed.
pub struct Notices(OwnedFd);

impl Notices {
    pub fn subscribe() -> anyhow::Result<Self> {
        let socket = route_socket(SockFlag::SOCK_NONBLOCK)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32)).context(NO_NETLINK)?;
        Ok(Self(socket))
    }

    /// Waits for a notice, and tells whether one came. What it says is left unread.
    pub fn wait(&self, timeout_ms: u16) -> bool {
        let came = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout_ms) == Ok(1);
        while came && recv(self.0.as_raw_fd(), &mut [0], MsgFlags::empty()).is_ok() {}
        came
    }
}
