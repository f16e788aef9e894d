//! What capturing costs a server under load. The kernel copies each response in the time of its sender.

use std::fs;
use std::process::Command;

use catchment_testkit::Process;

use crate::lab::{Host, finish, have, zone};
use crate::live::reported;
use crate::measure::baseline;

const ROUNDS: usize = 3;
const SAMPLES_PER_S: f64 = 5000.0;

#[derive(Clone, Copy)]
enum Watcher {
    Nobody,
    /// With these arguments.
    Tcpdump(&'static str),
    Baseline,
    /// With these settings.
    Probe(&'static str),
}

const WATCHERS: [(&str, Watcher); 8] = [
    ("nobody", Watcher::Nobody),
    ("tcpdump, passing nothing", Watcher::Tcpdump("less 1")),
    ("tcpdump", Watcher::Tcpdump("port 53")),
    ("tcpdump, 64 bytes each", Watcher::Tcpdump("-s 64 port 53")),
    ("tcpdump, woken for each", Watcher::Tcpdump("--immediate-mode port 53")),
    ("baseline", Watcher::Baseline),
    ("the probe", Watcher::Probe("")),
    ("the probe, 32 MiB", Watcher::Probe("memory = '32MiB'")),
];

/// The time that a process's threads have run.
fn cpu_s(process: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let schedules =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    schedules.filter_map(|text| text.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9
}

struct Load<'a> {
    host: &'a Host,
    far: &'a Host,
    knot: Process,
    has_perf: bool,
}

impl Load<'_> {
    /// Gives the queries sent; and their rate, and for each the microseconds of Knot, of the kernel's capture
    /// within those, and of the watcher.
    fn apply(&self, watcher: Option<&Process>) -> (f64, [f64; 4]) {
        let dnsperf = self.far.command("dnsperf -s 10.0.0.1 -d queries -l 2");
        let mut command = Command::new(if self.has_perf { "perf" } else { "env" });
        if self.has_perf {
            command.args(["record", "-q", "-g", "-e", "cpu-clock", "-F", &SAMPLES_PER_S.to_string(), "-o"]);
            command.arg(self.host.folder.path().join("perf.data"));
            command.args(["-p", &self.knot.id().to_string(), "--"]);
        }
        command.arg(dnsperf.get_program()).args(dnsperf.get_args()).current_dir(&self.far.folder);
        let times_s = || [cpu_s(&self.knot), watcher.map_or(0.0, cpu_s)];
        let (before_s, output, after_s) = (times_s(), command.output().unwrap(), times_s());
        let report = String::from_utf8(output.stdout).unwrap();
        let sent = reported(&report, "Queries sent:");
        let [knot_us, own_us] = [0, 1].map(|at| (after_s[at] - before_s[at]) / sent * 1e6);
        let tap_us = if self.has_perf { self.tap_share() * knot_us } else { f64::NAN };
        (sent, [reported(&report, "Queries per second:"), knot_us, tap_us, own_us])
    }

    /// The share of Knot's time in which the kernel gave packets to captures.
    fn tap_share(&self) -> f64 {
        let script = self.host.run("perf script -i perf.data -F ip,sym");
        let stacks = Vec::from_iter(script.split_terminator("\n\n"));
        let is_tap = |stack: &&&str| stack.contains("dev_queue_xmit_nit") || stack.contains("packet_rcv");
        stacks.iter().filter(is_tap).count() as f64 / stacks.len() as f64
    }

    fn watched_by(&self, watcher: Watcher) -> Option<[f64; 4]> {
        let started = |command: &mut Command, line: &str| {
            let process = Process::spawn(command);
            process.wait_for_line(line);
            process
        };
        let process = match watcher {
            Watcher::Nobody => None,
            Watcher::Tcpdump(arguments) => {
                let line = format!("tcpdump -Z root -p -i near -w /dev/null {arguments}");
                Some(started(&mut self.host.command(&line), "listening on"))
            }
            Watcher::Baseline => Some(started(
                baseline()?.args(["serve", "--interface=near", "--listen=127.0.0.1:0"]),
                "capturing on",
            )),
            Watcher::Probe(settings) => {
                let settings =
                    format!("interface = 'near'\ninterval_s = 60\nzones = ['example']\n{settings}");
                let (probe, mut reader) = self.host.probe(&settings);
                let (sent, figures) = self.apply(Some(&probe));
                finish(probe, &mut reader);
                let has_drops = reader.sum().stats.health.kernel_drops > 0;
                assert!(has_drops || reader.queries() as f64 == sent, "unreported loss");
                return Some(figures);
            }
        };
        Some(self.apply(process.as_ref()).1)
    }
}

pub fn run(host: &Host, far: &Host) {
    if !have(&["knotd", "dnsperf", "tcpdump"]) {
        return;
    }
    let knot = host.knot("10.0.0.1@53", "example", Some(&zone("example.", 1, "ns A 10.0.0.1\n")), "");
    far.write("queries", "ns.example A\nnone.example A\n");
    let has_perf = Command::new("perf")
        .args(["stat", "-e", "cpu-clock:k", "true"])
        .output()
        .is_ok_and(|output| output.status.success());
    let (load, mut runs) = (Load { host, far, knot, has_perf }, WATCHERS.map(|_| Vec::new()));
    for _ in 0..ROUNDS {
        runs.iter_mut().zip(WATCHERS).for_each(|(runs, (_, watcher))| runs.extend(load.watched_by(watcher)));
    }
    println!("\nKnot DNS under dnsperf, in CPU-µs for each query; medians of {ROUNDS} runs taken in turns");
    println!(
        "  {:<26}{:>10}{:>8}{:>20}{:>9}",
        "watched by", "queries/s", "Knot", "of which capture", "watcher"
    );
    for ((name, _), runs) in WATCHERS.iter().zip(&mut runs).filter(|(_, runs)| !runs.is_empty()) {
        let [rate, knot_us, tap_us, own_us] = std::array::from_fn(|at| {
            runs.sort_by(|a, b| a[at].total_cmp(&b[at]));
            runs[runs.len() / 2][at]
        });
        let tap_us = if has_perf { format!("{tap_us:.2}") } else { "needs perf".to_owned() };
        println!("  {name:<26}{rate:>10.0}{knot_us:>8.2}{tap_us:>20}{own_us:>9.2}");
    }
}
