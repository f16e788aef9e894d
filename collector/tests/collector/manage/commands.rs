use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use catchment_collector::store::Store;
use catchment_collector::time;
use serde_json::{Value, json};

use super::documented_fleet;
use crate::harness::{Fixture, eventually, window};

/// The exit code, and standard output followed by standard error.
pub fn run(data: &Path, arguments: &[&str], input: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
    command
        .arg("--data")
        .arg(data)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[tokio::test]
async fn apply_works_before_the_first_start_and_its_last_line_tells_if_anything_changed() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let (code, dry) = run(&data, &["apply", "--dry-run", "-"], documented_fleet());
    assert!(code == 0 && dry.ends_with("\nchanged\n") && !data.exists(), "{dry}");
    let first = run(&data, &["apply", "-"], documented_fleet()).1;
    let (_, logged) = first.split_once("\nchanged\n").expect(&first);
    assert!(logged.lines().count() == 1 && logged.contains("created a new, empty database"), "{first}");

    let export = run(&data, &["export"], "").1;
    assert_eq!(run(&data, &["apply", "-"], &export), (0, "no changes\n".into()));
    let moved = run(&data, &["apply", "-"], &export.replace("192.0.2.11", "192.0.2.12")).1;
    assert_eq!(moved, "location ams, probe probe01\n- ipv4: 192.0.2.11\n+ ipv4: 192.0.2.12\nchanged\n");
    let (code, refusal) = run(&data, &["apply", "-"], "[locations]");
    assert!(code == 1 && refusal.contains("location ams") && refusal.contains("--missing"), "{refusal}");

    let newest = Store::open(&data, None).await.unwrap().changes(None, 1).await.unwrap().remove(0);
    assert!(newest.actor.starts_with("command line") && newest.detail.contains("+ ipv4: 192.0.2.12"));
}

#[tokio::test]
async fn a_secret_file_is_found_beside_the_fleet_file() {
    let fixture = Fixture::new().await;
    let file = fixture.folder.path().join("fleet.toml");
    std::fs::write(&file, "[locations.x]\nurl = 'x.example'\ntoken_file = 'x.token'").unwrap();
    std::fs::write(file.with_file_name("x.token"), "\u{feff}secret\r\n").unwrap();
    assert_eq!(run(&fixture.collector.settings.general.data, &["apply", file.to_str().unwrap()], "").0, 0);
    let location = fixture.collector.store.location(1).await.unwrap().unwrap();
    assert_eq!(location.secrets.token, Some("secret".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_collector_follows_apply_and_compare_and_push_tell_scripts_how_it_stands() {
    let config = std::sync::Arc::new(std::sync::Mutex::new(json!({"anycast": {}})));
    let held = config.clone();
    let routes = axum::routing::get(async move || axum::Json(held.lock().unwrap().clone())).post(
        async move |axum::Json(new): axum::Json<Value>| {
            *config.lock().unwrap() = new.clone();
            axum::Json(new)
        },
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/config", routes)).into_future());

    let fixture = Fixture::new().await;
    let (running, data) = (fixture.run(), &fixture.collector.settings.general.data);
    run(data, &["apply", "-"], &format!("anycast.a.ipv4 = '192.0.2.53'\nlocations.x.url = '{url}'"));
    eventually("it is pulled", async || fixture.collector.puller.status().pop()).await;

    let difference = "location x\n+ anycast a: 192.0.2.53\n";
    assert_eq!(run(data, &["compare"], ""), (3, format!("{difference}locations that differ: 1 of 1\n")));
    assert_eq!(run(data, &["push"], ""), (0, format!("{difference}changed\n")));
    assert_eq!(run(data, &["push", "x"], ""), (0, "no changes\n".into()));
    assert_eq!(run(data, &["compare"], "").0, 0);

    run(
        data,
        &["apply", "--missing", "keep", "-"],
        &format!("locations.x = {{ url = '{url}', kind = 'stack' }}"),
    );
    for command in ["compare", "push"] {
        let (code, output) = run(data, &[command], "");
        assert!(code == 1 && output.contains("make the location standalone"), "{output}");
    }
    running.stop().await;
}

#[tokio::test]
async fn status_fails_for_a_location_without_a_recent_window() {
    let fixture = Fixture::new().await;
    let (data, minute) = (&fixture.collector.settings.general.data, time::floor(time::now(), 60) - 60);
    fixture.store("ams", "ns1", window(minute).row("192.0.2.7", "a4", 13, &[])).await;
    fixture.store("gru", "ns1", window(minute - 7_200).row("192.0.2.7", "a4", 5, &[])).await;
    let (code, output) = run(data, &["status", "--json", "--within", "20", "ams"], "");
    let server = json!({"location": "ams", "server": "ns1", "queries": 13, "newest_window": time::rfc3339(minute), "healthy": true});
    assert_eq!((code, serde_json::from_str(&output).unwrap()), (0, json!({"servers": [server]})));
    assert_eq!(run(data, &["status", "--within", "20"], "").0, 1);
}
