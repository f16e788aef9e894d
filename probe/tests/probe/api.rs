//! The simple API.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use catchment_probe::frames::{Query, tcp_exchange, udp};
use reqwest::Method;
use serde_json::{Value, json};

use crate::reader::{Reader, send};
use crate::trace::{START, at, client, query, server};

/// A probe whose clock stands still within one window, and a way to have frames counted.
struct Standing {
    reader: Reader,
    frames: Sender<(Duration, Vec<u8>, Sender<()>)>,
}

impl Standing {
    fn new(toml: &str) -> Self {
        let ((reader, mut feed), (frames, inbox)) = (Reader::fed(toml), mpsc::channel());
        let standing = Self { reader, frames };
        std::thread::spawn(move || {
            loop {
                match inbox.recv_timeout(Duration::from_millis(5)) {
                    Ok((after, frame, _counted)) => feed.frame(START + after, &frame),
                    Err(RecvTimeoutError::Timeout) => feed.tick(START),
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        });
        standing
    }

    fn count(&self, after: Duration, frame: Vec<u8>) {
        let (counted, done) = mpsc::channel();
        self.frames.send((after, frame, counted)).unwrap();
        done.recv().unwrap_err();
    }

    fn query(&self, to: &str) {
        self.count(Duration::ZERO, udp(client(), at(to), &query()));
    }

    fn delete(&self, key: &str) -> Value {
        serde_json::from_str(&send(self.reader.request(Method::DELETE, "/").header("Idempotency-Key", key)).1)
            .unwrap()
    }
}

#[test]
fn the_view_holds_the_open_window_in_the_simple_form() {
    let probe = Standing::new("settings.name = 'probe01'\nanycast.a.ipv4 = '203.0.113.1'");
    for (seed, rtt_ms) in [(1, 16), (2, 32)] {
        let response = Query::new("www.example", 1).response(0);
        for (after, frame) in
            tcp_exchange((client(), server()), seed, Duration::from_millis(rtt_ms), &query(), &response)
        {
            probe.count(after, frame);
        }
    }
    probe.count(Duration::ZERO, udp(at("[2001:db8::7]:1"), at("[2001:db8::53]:53"), &query()));
    let view = probe.reader.ask(Method::GET, "/", "");
    assert_eq!([&view["dns"], &view["location"]], ["probe01"; 2]);
    let traffic = json!({
        "192.0.2.7": {"queries": 2, "anycast": {"a4": 2},
                      "RTT_queries": 2, "RTT_sum": 48.0, "RTT_min": 16.0, "RTT_max": 32.0},
        "2001:db8::7": {"queries": 1, "anycast": {"other6": 1}},
    });
    assert_eq!(view["traffic"], traffic);
    assert_eq!((probe.reader.metric("queries_total"), probe.reader.metric("rtt_samples_total")), (3, 2));
}

#[test]
fn a_retried_delete_gets_the_same_view_and_collectors_lose_nothing() {
    let probe = Standing::new("");
    probe.query("203.0.113.1:53");
    let first = probe.delete("one");
    assert_eq!(first["traffic"]["192.0.2.7"]["queries"], 1);
    (0..2).for_each(|_| probe.query("203.0.113.1:53"));
    assert_eq!(probe.delete("one"), first);
    assert_eq!(probe.delete("two")["traffic"]["192.0.2.7"]["queries"], 2);
    assert_eq!(probe.reader.ask(Method::DELETE, "/", "")["traffic"], json!({}));

    let Standing { mut reader, frames } = probe;
    drop(frames);
    reader.pull_until("the window is sealed", |reader| !reader.windows.is_empty());
    assert_eq!((reader.queries(), reader.windows[0].rows.len()), (3, 1));
}

#[test]
fn a_change_of_anycasts_discards_no_counts_and_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let toml = format!("settings.state = {:?}\nanycast.old.ipv4 = '203.0.113.1'", folder.path());
    let probe = Standing::new(&toml);
    probe.query("203.0.113.1:53");
    let both = r#"{"anycast": {"a": {"ipv4": "203.0.113.1"}, "b": {"ipv4": "203.0.113.2", "ipv6": ""}}}"#;
    probe.reader.ask(Method::POST, "/config", both);
    probe.query("203.0.113.1:53");
    let left = probe.reader.ask(Method::DELETE, "/config", r#"{"anycast": ["b", "c"]}"#);
    assert_eq!(left, json!({"anycast": {"a": {"ipv4": "203.0.113.1", "ipv6": ""}}}));
    probe.query("203.0.113.2:53");
    let view = probe.reader.ask(Method::GET, "/", "");
    assert_eq!(view["traffic"]["192.0.2.7"]["anycast"], json!({"old4": 1, "a4": 1, "other4": 1}));

    let refused = probe.reader.request(Method::POST, "/config").body(r#"{"anycast": {"a": {"ipv4": "x"}}}"#);
    assert_eq!(send(refused).0, 400);
    assert_eq!(Standing::new(&toml).reader.ask(Method::GET, "/config", ""), left);
    probe.reader.ask(Method::DELETE, "/configDel", "");
    assert_eq!(Standing::new(&toml).reader.ask(Method::GET, "/config", ""), json!({"anycast": {}}));
}

#[test]
fn credentials_come_in_three_ways_and_only_the_health_check_needs_none() {
    let Standing { reader, frames: _frames } =
        Standing::new("[user]\nname = 'op'\npassword = 'pw'\ntokens = ['t0ken']");
    let get = |path| reader.request(Method::GET, path);
    for path in ["/", "/config", "/metrics", "/v1/windows"] {
        assert_eq!(send(get(path)).0, 401, "{path}");
    }
    let login = r#"{"login": {"name": "op", "password": "pw"}}"#;
    for request in
        [get("/").bearer_auth("t0ken"), get("/").basic_auth("op", Some("pw")), get("/").body(login)]
    {
        assert_eq!(send(request).0, 200);
    }
    assert_eq!(send(get("/healthz")).0, 200);
    assert_eq!(send(get("/v1/windows?after=nonsense").bearer_auth("t0ken")).0, 400);
}
