//! Generated captures, which are kept under `target` from one run to the next.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub struct Workload {
    pub path: PathBuf,
    pub expected: Value,
}

impl Workload {
    pub fn get(kind: &str, queries: u64) -> Option<Self> {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bench-captures");
        let path = folder.join(format!("{kind}-{queries}.pcap"));
        // The counts are written last, so a file without them is unfinished.
        let counts = path.with_extension("pcap.expected.json");
        if !counts.exists() {
            let generator = catchment_testkit::shared("tools/make-capture")?;
            eprintln!("generating {}", path.display());
            fs::create_dir_all(&folder).unwrap();
            let made = Command::new(generator)
                .arg(kind)
                .arg(&path)
                .args(["--queries", &queries.to_string()])
                .status();
            assert!(made.unwrap().success());
        }
        Some(Self { path, expected: serde_json::from_slice(&fs::read(counts).unwrap()).unwrap() })
    }
}

/// The anycasts of the generated captures, as flags.
pub fn anycast_flags() -> impl Iterator<Item = String> {
    ('a'..='d').zip(1..).map(|(name, n)| format!("--anycast={name}=203.0.113.{n},2001:db8:53::{n}"))
}

/// The zone of the generated captures, and others of many lengths.
pub fn zones(count: usize) -> Vec<String> {
    ["example".to_owned()].into_iter().chain((1..count).map(zone)).collect()
}

pub fn zone(number: usize) -> String {
    format!("{}{number}.test", "z".repeat(number % 20))
}
