//! Zones: from flags, settings and the API, and when there are too many.

use std::time::Duration;

use catchment_probe::frames::{Query, udp};
use catchment_protocol::simple::{ConfigState, ZonesDigest, ZonesHeld};
use catchment_protocol::zone::Zones;
use reqwest::Method;
use serde_json::{Value, json};

use crate::reader::{Reader, send};
use crate::trace::{START, Trace, client, probe_command, server};

fn exchange(name: &str, qtype: u16) -> [Vec<u8>; 2] {
    let query = Query::new(name, qtype);
    [udp(client(), server(), &query.message()), udp(server(), client(), &query.response(0))]
}

fn trace_of(names: impl IntoIterator<Item = impl AsRef<str>>) -> Trace {
    let mut trace = Trace::new();
    for frame in names.into_iter().flat_map(|name| exchange(name.as_ref(), 1)) {
        trace.add(&frame);
    }
    trace
}

fn queries_by_zone(counted: &Value) -> Value {
    counted["zones"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(zone, row)| (zone.clone(), row["queries"].clone()))
        .collect()
}

fn many(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("customer-{n}.example")).collect()
}

#[test]
fn with_zones_the_busiest_names_are_domains() {
    let trace =
        trace_of(["x.Victim.co.cc", "y.victim.CO.cc", "www.xn--bcher-kva.example", "a.b.test", "co.cc"]);
    let counted = trace.read_json(&["--zone=co.cc.,cc", "--zone=Bücher.example"]);
    assert_eq!(queries_by_zone(&counted), json!({"co.cc.": 3, "xn--bcher-kva.example.": 1, "other": 1}));
    assert_eq!(
        counted["names"],
        json!({"victim.co.cc.": 2, "co.cc.": 1, "www.xn--bcher-kva.example.": 1, "b.test.": 1})
    );
    assert_eq!(trace.read_json(&[])["names"]["co.cc."], 3);

    let output = probe_command().args(["read", "--zone=a..b", "-"]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("\"a..b\""));
}

#[test]
fn ten_thousand_zones_are_exact_and_short_of_room_the_smallest_fold() {
    let (zones, folder) = (many(10_000), tempfile::tempdir().unwrap());
    let settings = folder.path().join("probe.toml");
    std::fs::write(&settings, format!("settings.zones = {zones:?}")).unwrap();
    let names = zones.iter().flat_map(|zone| [zone, "customer-7.example", "elsewhere"]);
    let (trace, config) = (trace_of(names), format!("--config={}", settings.display()));
    let exact = queries_by_zone(&trace.read_json(&[&config]));
    assert_eq!((exact.as_object().unwrap().len(), &exact["customer-9999.example."]), (10_001, &1.into()));

    let short = queries_by_zone(&trace.read_json(&[&config, "--memory=32MiB"]));
    assert_eq!([&short["customer-7.example."], &short["other"]], [10_001, 10_000]);
    let listed = short.as_object().unwrap().iter().filter(|(zone, _)| *zone != "folded");
    assert!(listed.clone().all(|(zone, queries)| exact[zone] == *queries));
    assert_eq!(short["folded"], 10_001 - listed.count());
}

#[test]
fn a_flood_of_types_folds_no_zone() {
    let (mut reader, mut feed) =
        Reader::fed("settings.zones = ['example', 'test']\nsettings.memory = '32MiB'");
    let frames = exchange("a.test", 1)
        .into_iter()
        .chain((0..=u16::MAX).flat_map(|qtype| exchange("a.example", qtype)));
    frames.for_each(|frame| feed.frame(START, &frame));
    drop(feed);
    reader.pull_until("all queries are sealed", |reader| reader.queries() == 65_537);
    let rows = reader.answers.iter().flat_map(|answers| &answers.zones);
    assert_eq!(
        Vec::from_iter(rows.map(|row| (&*row.zone, row.queries))),
        [("example.", 65_536), ("test.", 1)]
    );
}

#[test]
fn pushed_zones_start_a_new_part_survive_a_restart_and_stay_when_a_push_has_none() {
    let folder = tempfile::tempdir().unwrap();
    let toml = format!("settings.state = {:?}\nsettings.zones = ['example']", folder.path());
    let (mut reader, mut feed) = Reader::fed(&toml);
    let mut ask = || exchange("a.co.example", 1).iter().for_each(|frame| feed.frame(START, frame));
    ask();
    let pushed = json!({"anycast": {}, "zones": ["co.example.", "test."]});
    assert_eq!(reader.ask(Method::POST, "/config", r#"{"zones": ["Test", "co.example"]}"#), pushed);
    ask();
    feed.tick(START + Duration::from_secs(60));
    reader.pull_until("both parts are sealed", |reader| reader.queries() == 2);
    assert_eq!(
        Vec::from_iter(reader.answers.iter().map(|answers| &*answers.zones[0].zone)),
        ["example.", "co.example."]
    );
    drop(feed);

    assert_eq!(reader.ask(Method::POST, "/config", r#"{"anycast": {}}"#), pushed);
    for body in ["{}", r#"{"zones": ["a b"]}"#, r#"{"zones": "example"}"#] {
        assert_eq!(send(reader.request(Method::POST, "/config").body(body)).0, 400, "{body}");
    }
    let restarted = Reader::fed(&toml).0;
    assert_eq!(restarted.ask(Method::DELETE, "/configDel", ""), pushed);
    assert_eq!(restarted.ask(Method::POST, "/config", r#"{"zones": []}"#), json!({"anycast": {}}));
    assert_eq!(Reader::fed(&toml).0.metric("zones"), 0);
}

#[test]
fn a_long_list_passes_whatever_request_bytes_is_but_only_with_credentials_and_memory() {
    let push = |settings: &str, token: &str, count: usize| {
        let reader =
            Reader::fed(&format!("{settings}\nlimits.request_bytes = 100\nuser.tokens = ['t0ken']")).0;
        let request = reader.request(Method::POST, "/config?digest=true").bearer_auth(token);
        send(request.body(json!({"zones": many(count)}).to_string()))
    };
    let state: ConfigState = serde_json::from_str(&push("", "t0ken", 10_000).1).unwrap();
    assert_eq!(state.zones_held(), ZonesHeld::Known(&ZonesDigest::of(&Zones::parse(many(10_000)).unwrap())));
    assert_eq!((push("", "wrong", 10_000).0, push("", "t0ken", 10_001).0), (401, 400));
    let (status, text) = push("settings.memory = '32MiB'", "t0ken", 10_000);
    assert!(status == 400 && text.contains("raise `memory`"), "{text}");

    let reader = Reader::fed("limits.request_bytes = 100").0;
    assert_eq!(send(reader.request(Method::DELETE, "/config").body(vec![b' '; 101])).0, 413);
}
