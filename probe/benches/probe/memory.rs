//! The peak resident memory of one serving probe, as each kind of flood is added to the last.

use std::io::Write;
use std::net::{Ipv6Addr, SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use catchment_probe::frames::{ACK, Query, SYN, ip, prefixed, tcp, udp};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use reqwest::Method;

use crate::lab::{Host, finish, status};
use crate::reader::{RUNTIME, Reader};
use crate::trace::{Trace, at, query};
use crate::workload::{zone, zones};

/// More than the rows of a table at 128 MiB.
const SOURCES: usize = 400_000;
const READERS: usize = 80;

type Flood = fn(SocketAddr, SocketAddr, u32) -> Vec<Vec<u8>>;

/// Each with how many times it is sent.
const FLOODS: [(&str, usize, Flood); 6] = [
    ("addresses, names, types", 6, |from, to, n| {
        vec![udp(from, to, &Query::new(&format!("{n:x}.test"), n as u16).message())]
    }),
    ("answers, zones, long names", 3, |from, to, n| {
        let name = format!("{n:063}.{n:063}.{}", zone(n as usize % 10_000));
        let query = Query::new(&name, (n >> 16) as u16 % 64);
        vec![udp(from, to, &query.message()), udp(to, from, &query.response((n >> 24) as u16 % 12))]
    }),
    ("SYNs", 1, |from, to, n| vec![tcp(to, from, [n, 1], SYN | ACK, &[])]),
    ("open connections", 4, |from, to, n| {
        vec![tcp(from, to, [n, 1], ACK, &prefixed(&query()).repeat(2)[..60])]
    }),
    ("fragments", 1, |from, to, n| {
        vec![ip(from.ip(), to.ip(), 44, &[&[17, 0, 0, 1], &n.to_be_bytes(), &[0; 64][..]].concat())]
    }),
    ("all, with 80 readers", 4, |from, to, n| {
        FLOODS[[0, 1, 2, 3, 3, 3, 3, 4][n as usize % 8]].2(from, to, n.rotate_right(3))
    }),
];

/// About the most that fit.
fn zones_for(budget_mib: u32) -> usize {
    if budget_mib == 32 { 2500 } else { 10_000 }
}

/// Every kind of request from many connections, of which some never read their answer.
fn pester(url: &str, number: usize, budget_mib: u32, goes_on: impl Fn() -> bool) {
    let reader = Reader::new(url);
    let (mut method, mut path) =
        [(Method::GET, "/v1/windows"), (Method::GET, "/"), (Method::DELETE, "/")][number % 3].clone();
    let mut body = " ".repeat(30_000);
    // Two of them keep replacing the zones with their own.
    if number % 40 == 1 {
        (method, path) = (Method::POST, "/config");
        body = serde_json::json!({"zones": zones(zones_for(budget_mib) - number)}).to_string();
    }
    while goes_on() {
        if number.is_multiple_of(10)
            && let Ok(mut stalled) = TcpStream::connect(url.trim_start_matches("http://"))
        {
            drop(write!(stalled, "GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n"));
            thread::sleep(Duration::from_secs(1));
        }
        let request = reader.request(method.clone(), path).header("accept-encoding", "zstd");
        let request =
            request.header("idempotency-key", number).body(body.clone()).timeout(Duration::from_secs(5));
        // Refusals are expected, since there are more readers than connections.
        drop(RUNTIME.block_on(async { request.send().await?.bytes().await }));
        thread::sleep(Duration::from_millis(100));
    }
}

pub fn run(host: &Host, far: &Host) {
    let (mut random, to) = (ChaCha8Rng::seed_from_u64(1), at("[2001:db8::53]:53"));
    for (number, (_, _, flood)) in FLOODS.iter().enumerate() {
        let mut trace = Trace::new();
        for _ in 0..SOURCES {
            let from = Ipv6Addr::from_bits(0x3fff << 112 | random.random::<u128>() >> 20);
            for frame in flood((from, 1024).into(), to, random.random()) {
                trace.add(&frame);
            }
        }
        far.write(&format!("{number}.pcap"), trace.bytes);
    }
    for budget_mib in [32, 128] {
        println!("\npeak memory of `serve` with a budget of {budget_mib} MiB");
        let settings =
            format!("interface = 'near'\nmirror_port = true\nmemory = '{budget_mib}MiB'\ninterval_s = 3");
        let (probe, mut reader) =
            host.probe(&format!("{settings}\nzones = {:?}", zones(zones_for(budget_mib))));
        for (number, (name, loops, _)) in FLOODS.iter().enumerate() {
            thread::scope(|scope| {
                let (sending, sent) = tokio::sync::watch::channel(());
                for number in (0..READERS).filter(|_| name.contains("readers")) {
                    let (url, sent) = (&reader.url, sent.clone());
                    scope.spawn(move || pester(url, number, budget_mib, || sent.has_changed().is_ok()));
                }
                far.run(&format!("tcpreplay --topspeed --preload-pcap --loop={loops} -i near {number}.pcap"));
                drop(sending);
            });
            let peak_mib = status(&probe, "VmHWM").parse::<f64>().unwrap() / 1024.0;
            println!("  {name:<28} {peak_mib:>6.1} MiB");
            assert!(peak_mib <= f64::from(budget_mib), "over the memory budget");
        }
        reader = Reader::new(&reader.url);
        let expired = reader.metric("expired_windows_total");
        finish(probe, &mut reader);
        let folded =
            reader.windows.iter().filter(|window| window.stats.health.ring_folded_queries > 0).count();
        println!(
            "  {} windows add up, {folded} were folded in the ring, {expired} expired",
            reader.windows.len()
        );
    }
}
