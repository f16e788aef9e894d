//! Slow and stalled probes cost the healthy ones neither time nor the middleware's memory.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use catchment_protocol::link::{Endpoint, Link};
use catchment_protocol::page::Page;
use catchment_protocol::simple::ProbeEntry;
use catchment_testkit::{Process, free_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::mock::Mock;
use crate::rig::{Follower, PATIENCE, Rig, eventually, settings_for};

/// Begins each answer with so many MiB, and goes on with a byte a second.
struct Staller {
    url: String,
    stalled: Arc<AtomicUsize>,
    _server: AbortOnDropHandle<()>,
}

impl Staller {
    async fn start(mebibytes: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, stalled) =
            (format!("http://{}", listener.local_addr().unwrap()), Arc::<AtomicUsize>::default());
        let counter = Arc::clone(&stalled);
        let server = tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let counter = Arc::clone(&counter);
                tokio::spawn(async move {
                    stream.read_u8().await?;
                    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                    let piece = vec![b' '; 1 << 20];
                    for _ in 0..mebibytes {
                        stream.write_all(&piece).await?;
                    }
                    counter.fetch_add(1, SeqCst);
                    for _ in 0..600 {
                        tokio::time::sleep(Duration::from_secs(1)).await;
                        stream.write_all(b" ").await?;
                    }
                    std::io::Result::Ok(())
                });
            }
        });
        Self { url, stalled, _server: AbortOnDropHandle::new(server) }
    }
}

#[tokio::test]
async fn healthy_probes_are_read_while_more_are_slow_than_there_are_places() {
    let (slow, healthy) = (Staller::start(0).await, Mock::start());
    let mut settings = settings_for([&healthy; 58]);
    // An answer that keeps coming may take twelve times this, which is longer than the test waits.
    settings.settings.timeout = 15.0;
    let entry = ProbeEntry { url: Some(slow.url.clone()), ..ProbeEntry::default() };
    settings.probes.extend((0..70).map(|number| (format!("a{number:02}"), entry.clone())));
    let (rig, mut follower) = (Rig::start(&settings), Follower::default());
    for round in 1..=2 {
        healthy.seal(3);
        follower.pull_until(&rig, 58 * round).await;
    }
    assert!(slow.stalled.load(SeqCst) >= 64);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_answers_that_stall_share_one_budget_and_give_way_to_a_healthy_one() {
    let (stalling, healthy) = (Staller::start(31).await, Mock::start());
    healthy.seal(40_000);
    let listed =
        String::from_iter((0..40).map(|number| format!("[probes.a{number}]\nurl = '{}'\n", stalling.url)));
    let (folder, port, url) =
        (tempfile::tempdir().unwrap(), free_port(), healthy.entry.url.as_ref().unwrap());
    let settings =
        format!("[settings]\nlisten = '127.0.0.1:{port}'\ntimeout = 600\n{listed}[probes.z]\nurl = '{url}'");
    std::fs::write(folder.path().join("settings.toml"), settings).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-middleware"));
    let process = Process::spawn(command.current_dir(&folder).args(["serve", "--config", "settings.toml"]));
    process.wait_for_line("listening on");

    let urls = vec![format!("http://127.0.0.1:{port}").parse().unwrap()];
    let link = Link::new(Endpoint { timeout: PATIENCE, ..Endpoint::new(urls) }).unwrap();
    eventually("the healthy window comes, and many have stalled", async || {
        let page: Page = link.fetch_page(None, None).await.unwrap().decode_page().unwrap();
        page.servers[40].windows.len() == 1 && stalling.stalled.load(SeqCst) >= 30
    })
    .await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")).unwrap();
    let peak_mib = peak.trim().parse::<usize>().unwrap() >> 10;
    println!("the middleware's peak was {peak_mib} MiB");
    assert!(peak_mib < 640, "{peak_mib} MiB");
    assert!(process.output().contains("gave way"));
}
