//! The collector under measurement, as a process of its own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use catchment_testkit::Process;
use tokio::time::sleep;

const TOKEN: &str = "an-administrator-token-for-benchmarks";
/// The unit of the times in `/proc`, on every Linux.
const TICKS_PER_S: f64 = 100.0;

pub fn scratch() -> anyhow::Result<tempfile::TempDir> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    crate::traffic::write_databases(folder.path())?;
    Ok(folder)
}

/// The CPU time of a process, or of `thread-self`, in user and kernel mode.
pub fn cpu_s(of: &str) -> anyhow::Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{of}/stat"))?;
    let fields = stat.rsplit_once(')').context("no name in stat")?.1.split_whitespace();
    Ok(fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_S)
}

pub fn own_program() -> PathBuf {
    PathBuf::from(env!("CARGO_BIN_EXE_catchment")).with_file_name("catchment-collector")
}

/// Another build of the collector, to measure beside this one.
pub fn peer_program() -> anyhow::Result<Option<PathBuf>> {
    let given = std::env::var_os("CATCHMENT_BENCH_PEER").filter(|path| !path.is_empty());
    let found = given.map(std::fs::canonicalize).transpose();
    found.context("CATCHMENT_BENCH_PEER must be the absolute path of a catchment-collector")
}

pub struct Service {
    process: Process,
    url: String,
    client: reqwest::Client,
}

impl Service {
    /// Starts this build's collector on the address databases and the `data` folder in `folder`.
    pub async fn start(folder: &Path, fleet: &str) -> anyhow::Result<Self> {
        Self::start_program(&own_program(), folder, fleet).await
    }

    pub async fn start_program(program: &Path, folder: &Path, fleet: &str) -> anyhow::Result<Self> {
        ensure!(program.is_file(), "{} is not built; run `make bench`", program.display());
        let command = |action| {
            let mut command = Command::new(program);
            command.current_dir(folder).env("CATCHMENT_TOKEN", TOKEN).args([action, "--data", "data"]);
            command
        };
        std::fs::write(folder.join("fleet.toml"), fleet)?;
        let applied = command("apply").arg("fleet.toml").output()?;
        ensure!(applied.status.success(), "{}", String::from_utf8_lossy(&applied.stderr));
        let flags = ["--listen", "127.0.0.1:0", "--asn-db", "asn.csv", "--country-db", "country.csv"];
        let process = Process::spawn(command("serve").args(flags));
        let url = process.wait_for_line("listening on").rsplit(' ').next().unwrap_or_default().to_owned();
        let service = Self { process, url, client: reqwest::Client::builder().no_proxy().build()? };
        service.get("/healthz").await?;
        Ok(service)
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<String> {
        let answer = self.client.get(format!("{}{path}", self.url)).bearer_auth(TOKEN).send().await?;
        Ok(answer.error_for_status()?.text().await?)
    }

    pub async fn queries(&self, parameters: &str) -> anyhow::Result<u64> {
        let answer: serde_json::Value =
            serde_json::from_str(&self.get(&format!("/api/v1/traffic?{parameters}")).await?)?;
        Ok(answer["rows"][0]["queries"].as_u64().unwrap_or(0))
    }

    pub fn cpu_s(&self) -> anyhow::Result<f64> {
        cpu_s(&self.process.id().to_string())
    }

    pub fn peak_mib(&self) -> anyhow::Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(peak.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }

    /// Waits until the collector has had next to nothing to do for longer than its rounds of upkeep, and
    /// returns when it was last busy.
    pub async fn wait_until_idle(&self) -> anyhow::Result<std::time::Instant> {
        let (mut last_busy, mut before_s) = (std::time::Instant::now(), self.cpu_s()?);
        while last_busy.elapsed() < Duration::from_secs(7) {
            sleep(Duration::from_secs(1)).await;
            let now_s = self.cpu_s()?;
            if now_s - std::mem::replace(&mut before_s, now_s) > 0.12 {
                last_busy = std::time::Instant::now();
            }
        }
        Ok(last_busy)
    }
}
