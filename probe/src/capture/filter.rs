//! The kernel's filter. It must pass all that the decoder can count, and may pass more.

use crate::config::Settings;
use crate::decode::{Decoder, Link, Tunnel, VXLAN_PORT};

/// In the language of pcap-filter(7).
pub fn expression(settings: &Settings, link: Link) -> String {
    let mut terms = Vec::from_iter(settings.dns_ports.iter().map(|port| format!("port {port}")));
    terms.extend(settings.rtt_ports.iter().map(|port| format!("tcp port {port}")));
    // Fragments after the first have no ports, and `port` does not look behind extension headers.
    terms.push("ip[6:2] & 0x3fff != 0".to_owned());
    terms.push("ip proto 51".to_owned());
    terms.extend(Decoder::EXTENSION_HEADERS.map(|header| format!("ip6[6] = {header}")));
    for tunnel in &settings.tunnels {
        terms.extend(tunnel.protocols().iter().map(|protocol| format!("proto {protocol}")));
        terms.extend((*tunnel == Tunnel::Vxlan).then(|| format!("udp dst port {VXLAN_PORT}")));
    }
    // Linux takes the outer tag off before it filters, so this passes only frames with several.
    if !matches!(link, Link::Raw | Link::Null) {
        terms.extend(Link::VLAN_TYPES.map(|ether_type| format!("ether proto {ether_type:#x}")));
    }
    format!("({})", terms.join(") or ("))
}
