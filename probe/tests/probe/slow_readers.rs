//! Readers that take their time cannot keep the collector from its windows.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use catchment_probe::frames::udp;
use catchment_testkit::wait_until;

use crate::reader::Reader;
use crate::trace::{START, at, query, server};

/// As text, their rows are more than the kernel buffers for one connection.
const CLIENTS: u64 = 150_000;

#[test]
fn two_readers_at_8_kb_a_second_give_way_and_the_probe_says_so() {
    let (mut reader, mut feed) = Reader::fed("settings.memory = '1GiB'\nlimits.idle_timeout_s = 600");
    let message = query();
    for number in 0..CLIENTS {
        let client = format!(
            "[2001:db8:1111:2222:3333:4444:{:x}:{:x}]:9",
            0x1000 + number / 4096,
            0x1000 + number % 4096
        );
        feed.frame(START, &udp(at(&client), at("[2001:db8::53]:53"), &message));
    }
    feed.frame(START, &udp(at("192.0.2.1:9"), server(), &message));
    drop(feed);
    wait_until("the window is sealed", || (reader.metric("sealed_windows_total") > 0).then_some(()));

    for _ in 0..2 {
        let mut stream = TcpStream::connect(reader.url.trim_start_matches("http://")).unwrap();
        stream.write_all(b"GET /v1/windows HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_exact(&mut [0; 800]).unwrap();
        std::thread::spawn(move || {
            for _ in 0..600 {
                std::thread::sleep(Duration::from_millis(100));
                if stream.read_exact(&mut [0; 800]).is_err() {
                    break;
                }
            }
        });
    }
    reader.pull();
    assert_eq!((reader.queries(), reader.metric("slow_readers_total")), (CLIENTS + 1, 1));
}
