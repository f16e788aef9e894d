//! `catchment-probe read` beside tcpdump and any peer on PATH.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::measure::best_of;
use crate::trace::probe_command;
use crate::workload::{Workload, anycast_flags};

const WORKLOADS: [(&str, u64); 4] =
    [("tld", 1_000_000), ("flood", 1_000_000), ("synflood", 200_000), ("tld", 2_000_000)];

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

    let settings = format!(
        "run_dir {folder:?};\ninterface {:?};\ndataset qtype dns All:null Qtype:qtype queries-only;\n\
         dataset rcode dns All:null Rcode:rcode replies-only;\n\
         dataset client dns All:null Client:client queries-only;\n",
        files[0]
    );
    fs::write(folder.join("dsc.conf"), settings).unwrap();
    let mut dsc = Command::new("dsc");
    dsc.arg("-f").arg(folder.join("dsc.conf"));
    // dsc stops at the end of one file.
    let has_dsc = files.len() == 1 && Command::new("dsc").arg("-v").output().is_ok();
    [("tcpdump", tcpdump)].into_iter().chain(has_dsc.then_some(("dsc", dsc))).collect()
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
    let (clients, own) = (expected["clients"].as_object().unwrap(), &counted["clients"]);
    let in_rows: u64 = own.as_object().unwrap().values().map(|client| number(&client["queries"])).sum();
    assert_eq!(in_rows + number(&counted["overflow_queries"]), number(&counted["queries"]));
    if times > 1 {
        return "totals exact".to_owned();
    }
    if kind == "tld" {
        assert!(*own == expected["clients"], "a client's counts differ");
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
    for (kind, queries) in &WORKLOADS[..if times == 1 { 4 } else { 3 }] {
        let Some(workload) = Workload::get(kind, *queries) else { return };
        let files = vec![workload.path.as_path(); times];
        let counted = serde_json::from_slice(&read(&files, &["--json"]).output().unwrap().stdout).unwrap();
        let total = queries * times as u64;
        println!("\n{kind}, {total} queries: {}", check(kind, &counted, &workload.expected, times as u64));

        let ours =
            [("read", &[][..]), ("read --json", &["--json"]), ("read --memory 32MiB", &["--memory=32MiB"])];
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
        assert!(usages.last().is_some_and(|smallest| smallest.peak_mib <= 32.0), "over the memory budget");
    }
}
