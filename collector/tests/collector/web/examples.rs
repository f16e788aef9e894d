//! The manual's `curl` examples.

use catchment_collector::store::fleet::{Kind, LocationLink, LocationSecrets};
use catchment_testkit::{in_network_namespace, program};

use super::browser::with_traffic;
use crate::harness::TOKEN;

const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs");

fn examples(markdown: &str) -> Vec<&str> {
    markdown.split("```sh example\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

async fn run_page(name: &str, script: &str) {
    let fixture = with_traffic().await;
    // A fleet file is valid only if each location has an address.
    for (location, port) in [("ams", 8_001), ("gru", 8_002)] {
        let urls = vec![format!("http://127.0.0.1:{port}").parse().unwrap()];
        let link = LocationLink { kind: Kind::Stack, urls, ..LocationLink::default() };
        fixture.collector.store.put_location(location, &link, &LocationSecrets::default()).await.unwrap();
    }
    let running = fixture.run();
    let mut bash = tokio::process::Command::new("bash");
    bash.args(["-e", "-x", "-o", "pipefail", "-c", script]).current_dir(fixture.folder.path());
    bash.env("COLLECTOR", running.url.as_str().trim_end_matches('/'))
        .env("TOKEN", TOKEN)
        .env("no_proxy", "*");
    let output = bash.output().await.unwrap();
    assert!(
        output.status.success(),
        "an example in {name} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// The examples add locations and webhooks, which the collector then calls; so it gets no network.
#[test]
fn every_example_in_the_manual_works() {
    let Some(_) = program("curl").and(program("jq")) else { return };
    in_network_namespace(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let mut tried = Vec::new();
        for entry in std::fs::read_dir(DOCS).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            let markdown =
                if name.ends_with(".md") { std::fs::read_to_string(entry.path()).unwrap() } else { continue };
            let script = examples(&markdown).concat();
            if !script.is_empty() {
                runtime.block_on(run_page(&name, &script));
                tried.push(name);
            }
        }
        assert!(tried.contains(&"api.md".into()), "only {tried:?} have examples");
    });
}
