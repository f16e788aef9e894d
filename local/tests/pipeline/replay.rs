//! Real captures through `catchment replay`.

use std::collections::BTreeMap;
use std::path::Path;

use catchment_testkit::{Process, cluster_url, shared, wait_until};
use serde_json::{Value, json};

use crate::programs::{Api, catchment, http_client};

pub fn replay(capture: &Path, flags: &[&str]) -> (Process, Api) {
    let (process, api) = Api::of(catchment().arg("replay").arg(capture).args(flags));
    process.wait_for_line("Replay complete");
    (process, api)
}

fn expected(capture: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(format!("{}.expected.json", capture.display())).unwrap()).unwrap()
}

#[test]
fn every_client_has_exactly_its_queries_and_rtt_samples() {
    for name in ["root-server-mixed.pcapng", "root-server-tcp-handshakes.pcap", "edns-client-subnet.pcap"] {
        let Some(capture) = shared(&format!("captures/{name}")) else { return };
        let (_process, api) = replay(&capture, &[]);
        let clients = api.traffic("group_by=client").into_iter().map(|row| {
            let sum_us = row["rtt_mean_ms"].as_f64().unwrap_or(0.0) * row["rtt_samples"].as_f64().unwrap() * 1000.0;
            let counts = json!({"queries": row["queries"], "rtt_samples": row["rtt_samples"], "rtt_sum_us": sum_us.round() as u64});
            (row["client"].as_str().unwrap().to_owned(), counts)
        });
        assert_eq!(json!(BTreeMap::from_iter(clients)), expected(&capture)["clients"], "{name}");
    }
}

#[test]
fn a_repeat_adds_nothing_and_another_capture_adds_its_own() {
    let Some(captures) = shared("captures") else { return };
    let data = tempfile::tempdir().unwrap();
    let [first, second] = ["root-server-mixed.pcapng", "update.pcap"].map(|name| captures.join(name));
    let [once, other] = [&first, &second].map(|capture| expected(capture)["queries"].as_u64().unwrap());
    for (capture, total) in [(&first, once), (&first, once), (&second, once + other), (&first, once + other)]
    {
        let (mut process, api) = replay(capture, &["--data", data.path().to_str().unwrap()]);
        assert_eq!(api.queries(""), total);
        process.signal("TERM");
        assert!(process.wait_for_exit().success());
    }
}

#[test]
fn the_sums_in_a_real_cluster_are_the_captures() {
    let (Some(capture), Some(cluster)) = (shared("captures/root-server-mixed.pcapng"), cluster_url()) else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let (config, prefix) = (folder.path().join("collector.toml"), format!("replay{}", rand::random::<u32>()));
    std::fs::write(&config, format!("[elasticsearch]\nindex_prefix = '{prefix}'")).unwrap();
    let _running = replay(&capture, &["--elasticsearch", &cluster, "--config", config.to_str().unwrap()]);

    let expected = expected(&capture);
    let clients = expected["clients"].as_object().unwrap();
    let samples: u64 = clients.values().map(|client| client["rtt_samples"].as_u64().unwrap()).sum();
    let sum = |field| json!({"sum": {"field": field}});
    let search = json!({"size": 0, "aggs": {"queries": sum("queries"), "samples": sum("RTT_queries")}});
    let client = http_client();
    let (count, sums) = wait_until("every client is in the cluster", || {
        let url = format!("{}/{prefix}-traffic-*/_search", cluster.trim_end_matches('/'));
        let answer: Value = client.post(url).json(&search).send().ok()?.json().ok()?;
        let count = answer["hits"]["total"]["value"].as_u64()? as usize;
        (count >= clients.len()).then(|| {
            (count, ["queries", "samples"].map(|name| answer["aggregations"][name]["value"].as_f64()))
        })
    });
    assert_eq!((count, sums), (clients.len(), [expected["queries"].as_f64(), Some(samples as f64)]));
}
