//! What stays true when the tables are full. Peak memory is a benchmark's matter, since it takes a release
//! build.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use catchment_probe::frames::{ACK, Query, SYN, ip, prefixed, tcp, tcp_exchange, udp};
use serde_json::Value;

use crate::trace::{Trace, at, client, query, server};

const SMALLEST: &str = "memory = '32MiB'";

fn forged(n: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0xf000_0000 + n.wrapping_mul(2_654_435_761) % (1 << 27)), 1024).into()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

#[test]
fn the_default_budget_holds_300_000_rows_exactly() {
    let (mut trace, message, to) = (Trace::new(), query(), at("[2001:db8::53]:53"));
    for n in 0..300_000u128 {
        trace.add(&udp((Ipv6Addr::from_bits(0x2001_0db8 << 96 | n << 70 | n), 1).into(), to, &message[..12]));
    }
    let counted = trace.count("");
    assert_eq!([&counted["distinct_clients"], &counted["overflow_queries"]], [300_000, 0]);
}

#[test]
fn a_resolver_and_a_name_that_come_after_the_tables_are_full_keep_their_counts() {
    let (mut trace, busy) = (Trace::new(), Query::new("www.busy.example", 1).message());
    for n in 0..250_000 {
        trace.add(&udp(forged(n), server(), &Query::new(&format!("{n:x}.example"), 1).message()));
        if n >= 100_000 && n % 100 == 0 {
            trace.add(&udp(client(), server(), &busy));
        }
        if n >= 100_000 && n % 3000 == 0 {
            trace.add(&udp(at("192.0.2.8:1"), server(), &busy));
        }
    }
    let counted = trace.count(SMALLEST);
    let clients = counted["clients"].as_object().unwrap();
    assert_eq!([&clients["192.0.2.7"]["queries"], &clients["192.0.2.8"]["queries"]], [1500, 50]);
    let in_rows: u64 = clients.values().map(|client| number(&client["queries"])).sum();
    assert_eq!(in_rows + number(&counted["overflow_queries"]), 251_550);
    assert_eq!(counted["overflow_queries"], counted["health"]["table_folded_queries"]);
    assert!(number(&counted["distinct_clients"]).abs_diff(250_002) < 5000);
    assert!((1450..=1550).contains(&number(&counted["names"]["busy.example."])));
}

/// Runs real connections beside `per_connection` packets of a flood.
fn beside_connections(per_connection: u32, flood: impl Fn(u32) -> Vec<u8>) -> Value {
    let (mut trace, response) = (Trace::new(), Query::new("www.example", 1).response(0));
    for n in 0..200 {
        let from = SocketAddr::new(client().ip(), 2000 + n as u16);
        let frames = tcp_exchange((from, server()), n, Duration::ZERO, &query(), &response);
        for (at, (_, frame)) in frames.iter().enumerate() {
            if at == 2 {
                for m in 0..per_connection {
                    trace.add(&flood(n * per_connection + m));
                }
            }
            trace.add(frame);
        }
        trace.wait_ms(1);
    }
    let counted = trace.count(SMALLEST);
    assert_eq!(counted["clients"]["192.0.2.7"]["queries"], 200);
    counted
}

#[test]
fn real_connections_outlast_a_syn_flood() {
    let counted = beside_connections(800, |n| tcp(server(), forged(n), [n, 1], SYN | ACK, &[]));
    assert!(number(&counted["rtt_samples"]) >= 198 && number(&counted["health"]["handshake_evictions"]) > 0);
}

#[test]
fn real_connections_outlast_a_flood_of_unfinished_messages() {
    let unfinished = prefixed(&[query(), vec![0; 5000]].concat())[..600].to_vec();
    let counted = beside_connections(100, |n| tcp(forged(n), server(), [1, 1], ACK, &unfinished));
    assert!(number(&counted["health"]["tcp_evictions"]) > 10_000);
}

#[test]
fn a_fragmented_query_is_counted_amid_a_flood_of_fragments() {
    let fragment = |from: SocketAddr, field: u16, bytes: &[u8]| {
        let mut frame = ip(from.ip(), server().ip(), 17, bytes);
        frame[20..22].copy_from_slice(&field.to_be_bytes());
        frame
    };
    let (mut trace, datagram) = (Trace::new(), udp(client(), server(), &query()).split_off(34));
    for n in 0..20_000 {
        trace.wait_ms(1).add(&fragment(forged(n), 0x2000, &[0; 800]));
    }
    trace.add(&fragment(client(), 0x2000, &datagram[..16])).add(&fragment(client(), 2, &datagram[16..]));
    let counted = trace.count(SMALLEST);
    assert_eq!([&counted["queries"], &counted["health"]["incomplete_datagrams"]], [1, 20_000]);
}
