//! Loss at tcpreplay's top speed, and what the probe costs a server under load.

use std::fs;

use catchment_testkit::Process;
use reqwest::Method;

use crate::lab::{Host, finish, have, zone};
use crate::reader::send;
use crate::workload::Workload;

/// The time that a process's threads have run.
fn cpu_s(process: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let schedules =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    schedules.filter_map(|text| text.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9
}

/// The number that follows `label` in a program's report.
fn reported(report: &str, label: &str) -> f64 {
    let rest = report.split_once(label).unwrap_or_else(|| panic!("no {label} in {report}")).1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn top_speed(host: &Host, far: &Host, threads: usize) {
    let Some(workload) = Workload::get("tld", 1_000_000) else { return };
    let (probe, mut reader) =
        host.probe(&format!("interface = 'near'\nmirror_port = true\nthreads = {threads}"));
    let report = std::thread::scope(|scope| {
        let mut replay = far.command("tcpreplay --topspeed --preload-pcap -i near");
        let replay = scope.spawn(move || replay.arg(&workload.path).output().unwrap());
        while !replay.is_finished() {
            send(reader.request(Method::DELETE, "/"));
            reader.pull();
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        String::from_utf8(replay.join().unwrap().stdout).unwrap()
    });
    finish(probe, &mut reader);
    let stats = reader.sum().stats;
    println!(
        "  {threads} thread(s): {:.0} packets/s; {} of {} queries and {} responses; {} drops; {} windows",
        reported(&report, "Mbps,"),
        stats.queries.total(),
        workload.expected["queries"],
        stats.responses.total(),
        stats.health.kernel_drops,
        reader.windows.len(),
    );
    assert!(
        stats.health.kernel_drops > 0 || workload.expected["queries"] == stats.queries.total(),
        "unreported loss"
    );
}

fn cost_to_knot(host: &Host, far: &Host) {
    let knot = host.knot("10.0.0.1@53", "example", Some(&zone("example.", 1, "ns A 10.0.0.1\n")), "");
    far.write("queries", "ns.example A\nnone.example A\n");
    let load = || {
        let before_s = cpu_s(&knot);
        let report = far.run("dnsperf -s 10.0.0.1 -d queries -l 4");
        let sent = reported(&report, "Queries sent:");
        (reported(&report, "Queries per second:"), (cpu_s(&knot) - before_s) / sent * 1e6, sent)
    };
    let (mut alone, mut watched, mut probe_us) = ((0.0f64, f64::MAX), (0.0f64, f64::MAX), f64::MAX);
    for _ in 0..3 {
        let (rate, knot_us, _) = load();
        alone = (alone.0.max(rate), alone.1.min(knot_us));
        let (probe, mut reader) = host.probe("interface = 'near'");
        let before_s = cpu_s(&probe);
        let (rate, knot_us, sent) = load();
        watched = (watched.0.max(rate), watched.1.min(knot_us));
        probe_us = probe_us.min((cpu_s(&probe) - before_s) / sent * 1e6);
        finish(probe, &mut reader);
        assert!(
            reader.sum().stats.health.kernel_drops > 0 || reader.queries() as f64 == sent,
            "unreported loss"
        );
    }
    println!("  alone:        {:>7.0} queries/s, Knot {:.2} CPU-µs a query", alone.0, alone.1);
    println!(
        "  with a probe: {:>7.0} queries/s ({:.2}x), Knot {:.2} CPU-µs a query, the probe {probe_us:.2}",
        watched.0,
        watched.0 / alone.0,
        watched.1
    );
}

pub fn run(host: &Host, far: &Host) {
    println!("\ntcpreplay at top speed over veth, while windows of 1 s seal and are read");
    [1, 2].into_iter().for_each(|threads| top_speed(host, far, threads));
    if have(&["knotd", "dnsperf"]) {
        println!("\nKnot DNS under dnsperf, the best of 3 runs");
        cost_to_knot(host, far);
    }
}
