//! Alerts at a real Alertmanager, behind TLS with a pinned certificate.

use std::path::Path;
use std::process::Command;

use catchment_collector::alert::{self, ReceiverKind, ReceiverSettings};
use catchment_protocol::settings::Tls;
use catchment_protocol::tls::{Fingerprint, Trust, ensure_fingerprint};
use catchment_testkit::{Process, free_port, program};
use serde_json::Value;

use super::delivery::{receiver_error, store_minutes, store_withdrawal};
use crate::harness::{Fixture, eventually};

struct Alertmanager {
    url: String,
    fingerprint: Fingerprint,
    _process: Process,
}

impl Alertmanager {
    fn start(program: &Path, folder: &Path) -> Self {
        let fingerprint = ensure_fingerprint(&Tls::default(), Some(folder)).unwrap();
        let tls = "tls_server_config: {cert_file: certificate.pem, key_file: key.pem}";
        std::fs::write(folder.join("web.yml"), tls).unwrap();
        std::fs::write(folder.join("routes.yml"), "{route: {receiver: none}, receivers: [{name: none}]}")
            .unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new(program);
        command.current_dir(folder).arg(format!("--web.listen-address={address}"));
        command.args(["--config.file=routes.yml", "--web.config.file=web.yml", "--storage.path=data"]);
        // Without an address it listens for no peers.
        let process = Process::spawn(command.arg("--cluster.listen-address="));
        process.wait_for_line("TLS is enabled");
        Self { url: format!("https://{address}"), fingerprint, _process: process }
    }

    /// The alerts of one name that it holds to be firing.
    async fn firing(&self, name: &str) -> Vec<Value> {
        let tls = Trust::Pins(vec![self.fingerprint]).client_config(None).unwrap();
        let client = reqwest::Client::builder().use_preconfigured_tls(tls).no_proxy().build().unwrap();
        let answer = client.get(format!("{}/api/v2/alerts", self.url)).send().await.unwrap();
        let alerts: Vec<Value> = answer.json().await.unwrap();
        alerts.into_iter().filter(|alert| alert["labels"]["alertname"] == name).collect()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_real_alertmanager_sees_an_alert_fire_and_resolve_once_its_certificate_is_pinned() {
    let Some(program) = program("prometheus-alertmanager") else { return };
    let (fixture, folder) = (Fixture::new().await, tempfile::tempdir().unwrap());
    let (store, manager) = (&fixture.collector.store, Alertmanager::start(&program, folder.path()));
    let pin = async |fingerprint| {
        let (kind, url) = (ReceiverKind::Alertmanager, Some(manager.url.clone().into()));
        let settings = ReceiverSettings { kind, url, fingerprint, ..ReceiverSettings::default() };
        alert::put_receiver(store, "manager", settings).await.unwrap();
    };
    pin(None).await;
    assert!(alert::test_receiver(store, "manager").await.unwrap_err().to_string().contains("certificate"));
    pin(Some(Fingerprint::of(b"another certificate"))).await;
    let origin = store_withdrawal(&fixture, None).await;
    let running = fixture.run();
    let error = receiver_error(&fixture, "manager").await;
    assert!(error.contains("is not pinned"), "{error}");
    assert!(manager.firing("catchment_shift").await.is_empty());

    pin(Some(manager.fingerprint)).await;
    let shift =
        eventually("it holds the alert", async || manager.firing("catchment_shift").await.pop()).await;
    assert_eq!([&shift["labels"]["location"], &shift["labels"]["severity"]], ["gru", "critical"]);
    assert!(shift["annotations"]["description"].as_str().unwrap().contains("AS64501 (Example America)"));
    alert::test_receiver(store, "manager").await.unwrap();
    assert_eq!(manager.firing("test").await.len(), 1);

    store_minutes(&fixture, origin, 6..11, false).await;
    let is_resolved = async || manager.firing("catchment_shift").await.is_empty().then_some(());
    eventually("it has resolved the alert", is_resolved).await;
    running.stop().await;
}
