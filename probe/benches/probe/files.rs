//! `catchment-probe read` beside tcpdump, dsc if it is on PATH, and the build that `CATCHMENT_BENCH_PROBE` names.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::measure::{Usage, baseline, best_of};
use crate::trace::probe_command;
use crate::workload::{Workload, anycast_flags, zones};

const WORKLOADS: [(&str, u64); 3] = [("tld", 1_000_000), ("flood", 1_000_000), ("synflood", 200_000)];
/// In a flood dsc can take minutes, so it runs once, and for at most this much CPU time.
const DSC_LIMIT_S: f64 = 10.0;
const ZONES: &str = "--zone=example,co.example,test";

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn read(files: &[&Path], flags: &[&str]) -> Command {
    let mut command = probe_command();
    command.arg("read").args(anycast_flags()).args(flags).args(files);
    command
}

fn peers(files: &[&Path], folder: &Path) -> Vec<(&'static str, Command)> {
    let list = folder.join("files");
    fs::write(&list, String::from_iter(files.iter().map(|file| format!("{}\n", file.display())))).unwrap();
    let mut tcpdump = Command::new("tcpdump");
    tcpdump.arg("-V").arg(list).args(["-w", "/dev/null"]);

    let baseline = baseline().map(|mut baseline| {
        baseline.arg("read").args(anycast_flags()).args(files);
        ("baseline", baseline)
    });
    [("tcpdump", tcpdump)].into_iter().chain(baseline).collect()
}

/// It counts types, codes and clients. It stops at the end of one file.
fn dsc(file: &Path, folder: &Path) -> Option<Command> {
    Command::new("dsc").arg("-v").output().ok()?;
    let settings = format!(
        "run_dir {folder:?};\ninterface {file:?};\ndataset qtype dns All:null Qtype:qtype queries-only;\n\
         dataset rcode dns All:null Rcode:rcode replies-only;\n\
         dataset client dns All:null Client:client queries-only;\n",
    );
    fs::write(folder.join("dsc.conf"), settings).unwrap();
    // 137 is the status of a program that the limit has ended.
    let (mut dsc, script) =
        (Command::new("sh"), format!("ulimit -t {DSC_LIMIT_S}; dsc -f \"$0\" || [ $? = 137 ]"));
    dsc.args(["-c", &script]).arg(folder.join("dsc.conf"));
    Some(dsc)
}

/// Checks the counts, and says how exact they are.
fn check(kind: &str, counted: &Value, expected: &Value, times: u64) -> String {
    for key in ["queries", "udp_queries", "tcp_queries", "responses"] {
        assert_eq!(number(&counted[key]), times * number(&expected[key]), "{key} of {kind}");
    }
    for key in ["qtypes", "rcodes", "anycast"] {
        for (code, count) in expected[key].as_object().unwrap() {
            assert_eq!(number(&counted[key][code]), times * number(count), "{key} {code} of {kind}");
        }
    }
    for key in ["queries", "responses", "qtypes", "rcodes"] {
        assert_eq!(counted["zones"]["example."][key], counted[key], "{key} of the zone in {kind}");
    }
    assert_eq!(counted["timed_responses"], counted["responses"], "timed responses of {kind}");
    let (clients, own) = (expected["clients"].as_object().unwrap(), &counted["clients"]);
    let in_rows: u64 = own.as_object().unwrap().values().map(|client| number(&client["queries"])).sum();
    assert_eq!(in_rows + number(&counted["overflow_queries"]), number(&counted["queries"]));
    if times > 1 {
        return "totals exact".to_owned();
    }
    if kind == "tld" {
        assert_eq!(own.as_object().unwrap().len(), clients.len());
        for (address, client) in clients {
            client.as_object().unwrap().iter().for_each(|(key, count)| assert_eq!(own[address][key], *count));
            assert_eq!(own[address]["responses"], client["queries"]);
        }
        return "every count exact".to_owned();
    }
    let samples: u64 = clients.values().map(|client| number(&client["rtt_samples"])).sum();
    let busy = clients.iter().filter(|(_, client)| number(&client["queries"]) >= 100);
    let kept =
        busy.map(|(address, client)| 100 * number(&own[address]["queries"]) / number(&client["queries"]));
    format!(
        "totals exact; {:.1}% of RTT samples; busy clients keep {}% or more; distinct clients {:+.2}%",
        100.0 * number(&counted["rtt_samples"]) as f64 / samples as f64,
        kept.min().unwrap_or(0),
        100.0 * (number(&counted["distinct_clients"]) as f64 / clients.len() as f64 - 1.0),
    )
}

/// Gives each file `times` times over, as one stream.
pub fn run(times: usize) {
    if !crate::lab::have(&["tcpdump"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let settings = folder.path().join("zones.toml");
    fs::write(&settings, format!("settings.zones = {:?}", zones(10_000))).unwrap();
    let many_zones = format!("--config={}", settings.display());
    for (kind, queries) in &WORKLOADS {
        let Some(workload) = Workload::get(kind, *queries) else { return };
        let files = vec![workload.path.as_path(); times];
        let counted =
            serde_json::from_slice(&read(&files, &[ZONES, "--json"]).output().unwrap().stdout).unwrap();
        let total = queries * times as u64;
        println!("\n{kind}, {total} queries: {}", check(kind, &counted, &workload.expected, times as u64));

        let ours = [
            ("read", &[ZONES][..]),
            ("read, 10,000 zones", &[&many_zones]),
            ("read --json", &[ZONES, "--json"]),
            ("read --memory 32MiB", &[ZONES, "--memory=32MiB"]),
        ];
        let ours = ours.map(|(name, flags)| (name, read(&files, flags)));
        let (names, commands): (Vec<_>, Vec<_>) =
            peers(&files, folder.path()).into_iter().chain(ours).unzip();
        let usages = best_of(if times == 1 { 5 } else { 2 }, &commands);
        for (name, usage) in names.iter().zip(&usages) {
            let (ratio, millions) = (usage.cpu_s / usages[0].cpu_s, total as f64 / usage.cpu_s / 1e6);
            println!(
                "  {name:<20} {:>6.3} CPU-s {ratio:>6.2}x {:>6.1} MiB {millions:>5.1} M queries/CPU-s",
                usage.cpu_s, usage.peak_mib
            );
        }
        if let Some(dsc) = dsc(&workload.path, folder.path()).filter(|_| times == 1) {
            let Usage { cpu_s, peak_mib } = best_of(1, &[dsc])[0];
            // The limit counts ticks, which on a busy machine are more than the time.
            let name = if cpu_s > 0.8 * DSC_LIMIT_S { "dsc, cut off" } else { "dsc" };
            println!("  {name:<20} {cpu_s:>6.3} CPU-s {:>6.2}x {peak_mib:>6.1} MiB", cpu_s / usages[0].cpu_s);
        }
        let mut budgets = usages.iter().rev().zip([32.0, 128.0, 128.0, 128.0]);
        assert!(budgets.all(|(usage, budget_mib)| usage.peak_mib <= budget_mib), "over the memory budget");
    }
}
