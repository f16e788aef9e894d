//! The CPU time and peak memory of one command.

use std::env;
use std::process::{Command, Stdio};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// The kernel reports only the largest peak among all of a process's children, so each command gets a fresh
/// parent: this program, run with this flag.
pub const WRAPPER: &str = "--measure";

#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub cpu_s: f64,
    pub peak_mib: f64,
}

/// Another build of the probe to compare with, such as the last release.
pub fn baseline() -> Option<Command> {
    env::var_os("CATCHMENT_BENCH_PROBE").map(Command::new)
}

pub fn wrap(words: &[&str]) {
    let output = Command::new(words[0]).args(&words[1..]).stdout(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{words:?}: {}", String::from_utf8_lossy(&output.stderr));
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    println!("{} {}", (usage.user_time() + usage.system_time()).num_microseconds(), usage.max_rss());
}

fn measure(command: &Command) -> Usage {
    let mut wrapper = Command::new(env::current_exe().unwrap());
    wrapper.arg(WRAPPER).arg(command.get_program()).args(command.get_args()).stderr(Stdio::inherit());
    let output = String::from_utf8(wrapper.output().unwrap().stdout).unwrap();
    let (cpu_us, peak_kib) = output.trim().split_once(' ').expect("the command ran");
    Usage { cpu_s: cpu_us.parse::<f64>().unwrap() / 1e6, peak_mib: peak_kib.parse::<f64>().unwrap() / 1024.0 }
}

/// Runs the commands in turns, so that all meet the same load. Gives each one's least time and highest peak.
pub fn best_of(rounds: usize, commands: &[Command]) -> Vec<Usage> {
    let mut best = vec![Usage { cpu_s: f64::MAX, peak_mib: 0.0 }; commands.len()];
    for _ in 0..rounds {
        for (best, usage) in best.iter_mut().zip(commands.iter().map(measure)) {
            *best = Usage { cpu_s: best.cpu_s.min(usage.cpu_s), peak_mib: best.peak_mib.max(usage.peak_mib) };
        }
    }
    best
}
