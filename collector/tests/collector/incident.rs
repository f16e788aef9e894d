//! A minute that has every kind of trouble.

use catchment_protocol::window::{AnsweredWindow, Sample, Transport};

use crate::harness::{Fixture, MIDNIGHT, answered, exchange};

/// 900 queries, 840 responses and 267,000 bytes. `missing` is a name under `example` that gets NXDOMAIN.
pub fn minute(start: i64, missing: &str) -> AnsweredWindow {
    let sized = |mut exchange: Sample, bytes, time_us| {
        let response = exchange.response.as_mut().unwrap();
        (response.bytes, response.time_us) = (bytes, time_us);
        exchange
    };
    let mut failing = sized(exchange("192.0.2.1", "www.a.test.", 1, Some(2), 60), 50, 80);
    (failing.zone_labels, failing.anycast, failing.transport) = (Some(1), 1, Transport::Tcp);
    let mut exchanges = [
        exchange("192.0.2.1", "www.shop.example.", 1, Some(0), 600),
        sized(exchange("198.51.100.1", missing, 28, Some(3), 120), 200, 80),
        failing,
        sized(exchange("203.0.113.9", "example.", 255, Some(0), 60), 3_000, 1_500_000),
        exchange("203.0.113.9", "example.", 255, None, 60),
    ];
    exchanges[1].domain_labels = 2;
    let mut minute = answered(start, &exchanges);
    // The second anycast is `b4` here, and not `a6`.
    minute.window.anycasts[1] = "b4".into();
    for counts in [&mut minute.window.stats.queries, &mut minute.window.stats.responses] {
        counts.tcp4 = std::mem::take(&mut counts.tcp6);
    }
    minute
}

/// A collector that has that minute, from `ns1` at `ams`.
pub async fn incident() -> Fixture {
    let fixture = Fixture::new().await;
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT, "x.victim.example.")).await;
    fixture
}
