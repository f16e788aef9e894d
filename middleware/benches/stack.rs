//! The real program in front of 30 mock probes: how long it waits, and what a backlog costs it.

#[path = "../tests/stack/mock.rs"]
#[expect(dead_code, reason = "the tests use more of the mock")]
mod mock;

use std::process::Command;
use std::time::{Duration, Instant};

use catchment_protocol::link::{Endpoint, Link};
use catchment_protocol::simple::ProbeList;
use catchment_testkit::Process;
use serde::de::IgnoredAny;

use crate::mock::Mock;

const PROBES: usize = 30;
const FLOOD_ROWS: u32 = 300_000;
const PROBE_DELAY: Duration = Duration::from_millis(500);

fn link_to(url: &str) -> Link {
    Link::new(Endpoint { timeout: Duration::from_secs(60), ..Endpoint::new(vec![url.parse().unwrap()]) })
        .unwrap()
}

async fn middleware_for(mocks: &[Mock]) -> (Process, Link) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-middleware"));
    let process = Process::spawn(command.args(["serve", "--listen", "127.0.0.1:0"]));
    let link = link_to(process.wait_for_line("listening on").rsplit(' ').next().unwrap());
    let list = mocks.iter().enumerate().map(|(number, mock)| (number.to_string(), mock.entry.clone()));
    link.post::<IgnoredAny>("/probes", &ProbeList::from_iter(list)).await.unwrap();
    (process, link)
}

async fn time_with_slow_probes(link: &Link, mocks: &[Mock]) -> f64 {
    let releases = Vec::from_iter(mocks.iter().map(Mock::stall));
    let started = Instant::now();
    let release = async {
        // Each probe's delay starts when it is asked.
        let delays = mocks.iter().zip(&releases).map(async |(mock, release)| {
            while mock.inside().requests == 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            tokio::time::sleep(PROBE_DELAY).await;
            mock.inside().requests = 0;
            release.cancel();
        });
        futures_util::future::join_all(delays).await
    };
    tokio::join!(link.get::<IgnoredAny>("/"), release).0.unwrap();
    started.elapsed().as_secs_f64()
}

/// Returns the peak memory in MiB.
async fn drain(mocks: &[Mock], backlog: usize) -> f64 {
    let (process, link) = middleware_for(mocks).await;
    let (mut cursor, mut windows) = (String::new(), 0);
    while windows < PROBES * backlog {
        let page = link.fetch_page(Some(&cursor), None).await.unwrap().decode_page::<IgnoredAny>().unwrap();
        windows += page.servers.iter().map(|server| server.windows.len()).sum::<usize>();
        cursor = page.cursor;
    }
    let read = |file: &str| std::fs::read_to_string(format!("/proc/{}/{file}", process.id())).unwrap();
    let number = |text: &str| text.parse::<f64>().unwrap();
    let peak_kib = read("status").split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).map(number);
    let cpu_ticks: f64 = read("stat").split(' ').skip(13).take(2).map(number).sum();
    let (peak_mib, cpu_ms) = (peak_kib.unwrap() / 1024.0, cpu_ticks * 10.0 / windows as f64);
    println!(
        "{backlog:2} flooded windows waiting in each probe: {peak_mib:.0} MiB, {cpu_ms:.0} CPU-ms a window"
    );
    peak_mib
}

#[tokio::main]
async fn main() {
    let mocks = Vec::from_iter((0..PROBES).map(|_| Mock::start()));
    let one = time_with_slow_probes(&link_to(mocks[0].entry.url.as_ref().unwrap()), &mocks[..1]).await;
    let (_process, link) = middleware_for(&mocks).await;
    let all = time_with_slow_probes(&link, &mocks).await;
    println!(
        "one slow probe: {one:.3} s; {PROBES} through the middleware: {all:.3} s; ratio {:.2}",
        all / one
    );

    let mut peaks_mib = Vec::new();
    for backlog in [2, 8] {
        while mocks[0].inside().windows.len() < backlog {
            mocks[0].seal(FLOOD_ROWS);
        }
        for mock in &mocks[1..] {
            mock.inside().windows.clone_from(&mocks[0].inside().windows);
        }
        peaks_mib.push(drain(&mocks, backlog).await);
    }
    println!("four times the backlog takes {:.2} times the memory", peaks_mib[1] / peaks_mib[0]);
}
