//! Loss at tcpreplay's top speed.

use reqwest::Method;

use crate::lab::{Host, finish};
use crate::reader::send;
use crate::workload::Workload;

/// The number that follows `label` in a program's report.
pub fn reported(report: &str, label: &str) -> f64 {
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

pub fn run(host: &Host, far: &Host) {
    println!("\ntcpreplay at top speed over veth, while windows of 1 s seal and are read");
    [1, 2].into_iter().for_each(|threads| top_speed(host, far, threads));
}
