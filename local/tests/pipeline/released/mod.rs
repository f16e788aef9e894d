//! Releases can be mixed: today's readers take a released probe's pages, and released readers today's.
//!
//! `94615ee.jsonl.zst` has a page a line, as that release's probe gave them for the traffic of `RECORDED`
//! on a loopback interface, with `interval_s = 1`, `memory = "32MiB"` and `max_rows=1`. The flood made it
//! fold rows.

mod types;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::extract::Query as Parameters;
use catchment_middleware::Middleware;
use catchment_probe::frames::{Query, tcp_exchange, udp};
use catchment_probe::{Config, Feed, Probe};
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::simple::ProbeEntry;
use catchment_testkit::{Process, wait_until};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::programs::{Api, Services, TOKEN, http_client, output};

/// Filters, with the queries and TCP connections that were sent for each.
const RECORDED: [(&str, u64, u64); 5] = [
    ("client=127.1.0.1", 30, 0),
    ("client=127.1.0.2", 3, 3),
    ("anycast=a6", 5, 0),
    ("anycast=other4", 40_000, 0),
    ("ip_version=4", 40_033, 3),
];

/// Answers as the released probe did, and returns the URL.
fn serve_recording(runtime: &Runtime) -> String {
    let text = zstd::decode_all(&include_bytes!("94615ee.jsonl.zst")[..]).unwrap();
    let text = String::from_utf8(text).unwrap();
    let cursor = |page: &str| serde_json::from_str::<types::Page>(page).unwrap().cursor;
    let pages: Vec<_> = text.lines().map(|page| (cursor(page), page.to_owned())).collect();
    let answer = move |Parameters(asked): Parameters<BTreeMap<String, String>>| {
        let read = pages.iter().position(|(cursor, _)| asked.get("after") == Some(cursor));
        // The last page has no window, and repeats the cursor of the one before it.
        std::future::ready(pages[read.map_or(0, |read| read + 1)].1.clone())
    };
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let router = axum::Router::new().route("/v1/windows", axum::routing::get(answer));
    runtime.spawn(axum::serve(listener, router).into_future());
    url
}

/// Puts today's middleware before a probe, and returns its URL.
fn serve_stack(runtime: &Runtime, probe: &str) -> String {
    let _inside = runtime.enter();
    let mut settings = catchment_middleware::Settings::default();
    settings.settings.listen = (Ipv4Addr::LOCALHOST, 0).into();
    let entry = ProbeEntry { url: Some(probe.into()), token: Some(TOKEN.into()), ..ProbeEntry::default() };
    settings.probes.insert("ns1".into(), entry);
    let middleware = Middleware::bind(&settings).unwrap();
    let url = middleware.url().origin().ascii_serialization();
    runtime.spawn(middleware.serve(CancellationToken::new()));
    url
}

#[test]
fn the_pages_of_a_released_probe_are_stored_exactly_with_or_without_a_middleware() {
    let Some(services) = Services::find() else { return };
    let runtime = Runtime::new().unwrap();
    let probe = serve_recording(&runtime);
    for (kind, url) in [("stack", serve_stack(&runtime, &probe)), ("standalone", probe)] {
        let folder = tempfile::tempdir().unwrap();
        let fleet = folder.path().join("fleet.toml");
        std::fs::write(&fleet, format!("[locations.old]\nkind = '{kind}'\nurl = '{url}'")).unwrap();
        let settings = format!("[settings]\ndata = {:?}", folder.path().join("data"));
        let collector = |action| services.configured("collector", action, folder.path(), &settings);
        output(collector("apply").arg(&fleet));
        let process = Process::spawn(collector("serve").args(["--listen", "127.0.0.1:0"]));
        let line = process.wait_for_line("listening on");
        let api = Api(line.rsplit(' ').next().unwrap().trim_end_matches('/').into());
        api.patch("collection/schedule", &json!({"frequency_s": 1}));
        wait_until("every window is stored", || (api.queries("") >= 40_038).then_some(()));
        for (filter, queries, samples) in RECORDED {
            let row = &api.traffic(filter)[0];
            assert_eq!([&row["queries"], &row["rtt_samples"]], [queries, samples], "{kind}: {filter}");
        }
    }
}

/// Two minutes: one of a UDP and a TCP client with their answers, and one of many clients.
fn send(mut feed: Feed) {
    let start = Duration::from_secs(1_775_064_720);
    let address = |text: &str| text.parse::<SocketAddr>().unwrap();
    let query = Query::new("www.example", 28);
    let (message, response) = (query.message(), query.response(3));
    let (client, server) = (address("[2001:db8::7]:4000"), address("[2001:db8::53]:53"));
    feed.frame(start, &udp(client, server, &message));
    feed.frame(start, &udp(server, client, &response));
    let ends = (address("198.51.100.7:4000"), address("192.0.2.53:53"));
    for (after, frame) in tcp_exchange(ends, 1, Duration::from_millis(20), &message, &response) {
        feed.frame(start + after, &frame);
    }
    for number in 0..500 {
        let forged = (Ipv4Addr::from_bits(0x0a00_0000 + number * 7), 4_000).into();
        feed.frame(start + Duration::from_secs(60), &udp(forged, address("192.0.2.54:53"), &message));
    }
}

/// Reads as a released collector does, until it has two windows.
fn read_as_released(url: &str) -> Vec<types::Window> {
    let (mut windows, mut after) = (Vec::new(), None);
    wait_until("both minutes are read", || {
        let request = http_client().get(format!("{url}/v1/windows")).bearer_auth(TOKEN);
        let answer = request.query(&[("after", &after)]).send().unwrap();
        let types::Page { servers, cursor, more } = answer.json().unwrap();
        let Ok([server]) = <[_; 1]>::try_from(servers) else { panic!("not one server") };
        assert_eq!((&*server.name, server.error), ("ns1", None));
        let probe = server.probe?;
        assert!(probe.boot_id.len() == 32 && u128::from_str_radix(&probe.boot_id, 16).is_ok());
        assert!(probe.newest_sequence <= 2 && probe.clock_ms > 0 && !probe.version.is_empty());
        after = Some(cursor);
        windows.extend(server.windows);
        (windows.len() >= 2 && !more).then_some(())
    });
    windows
}

#[test]
fn a_released_reader_takes_the_pages_of_todays_probe_and_middleware() {
    let runtime = Runtime::new().unwrap();
    for is_stack in [false, true] {
        let anycasts = Anycasts::from_arguments(&["a=192.0.2.53,2001:db8::53"]).unwrap();
        let config = Config::embedded("ns1", anycasts, TOKEN.into());
        let (probe, feed) = runtime.block_on(async { Probe::fed(config) }).unwrap();
        let url = probe.url().origin().ascii_serialization();
        runtime.spawn(probe.serve(CancellationToken::new()));
        std::thread::spawn(|| send(feed));
        let windows = read_as_released(&if is_stack { serve_stack(&runtime, &url) } else { url });
        let sums = Vec::from_iter(windows.iter().map(types::Window::accepted));
        assert_eq!(json!(sums), json!([{"a4": [1, 1], "a6": [1, 0]}, {"other4": [500, 0]}]));
        assert_eq!(windows[1].distinct_clients, 500);
    }
}
