//! Starting the four programs, and asking a collector.

use std::path::{Path, PathBuf};
use std::process::Command;

use catchment_testkit::{Process, skip};
use serde_json::Value;

pub const TOKEN: &str = "an-administrator-token-for-tests";

pub fn catchment() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment"));
    command.env("CATCHMENT_TOKEN", TOKEN);
    command
}

/// The three services, which Cargo builds beside `catchment` when it tests the whole workspace.
pub struct Services(PathBuf);

impl Services {
    pub fn find() -> Option<Self> {
        let services = Self(Path::new(env!("CARGO_BIN_EXE_catchment")).with_file_name(""));
        let built = ["probe", "middleware", "collector"]
            .map(|name| Path::new(services.command(name).get_program()).is_file());
        if built.contains(&false) {
            skip("the services are not built; test with --workspace")
        } else {
            Some(services)
        }
    }

    pub fn command(&self, service: &str) -> Command {
        let mut command = Command::new(self.0.join(format!("catchment-{service}")));
        command.env("CATCHMENT_TOKEN", TOKEN);
        command
    }

    /// Writes a service's settings to `folder/settings.toml`, and returns the command that uses them.
    pub fn configured(&self, service: &str, action: &str, folder: &Path, settings: &str) -> Command {
        std::fs::create_dir_all(folder).unwrap();
        std::fs::write(folder.join("settings.toml"), settings).unwrap();
        let mut command = self.command(service);
        command.arg(action).arg("--config").arg(folder.join("settings.toml"));
        command
    }
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
    assert!(output.status.success(), "{command:?}: {text}\n{}", String::from_utf8_lossy(&output.stderr));
    text
}

/// It goes through no proxy.
pub fn http_client() -> reqwest::blocking::Client {
    reqwest::blocking::Client::builder().no_proxy().build().unwrap()
}

/// A collector's API, by its base URL.
pub struct Api(pub String);

impl Api {
    /// Starts `catchment` on a free port.
    pub fn of(command: &mut Command) -> (Process, Self) {
        let process = Process::spawn(command.args(["--listen", "127.0.0.1:0"]));
        let link = url::Url::parse(process.wait_for_line("Open ").trim_start_matches("Open ")).unwrap();
        (process, Self(link.origin().ascii_serialization()))
    }

    /// `None` while the collector does not answer.
    pub fn get(&self, path: &str) -> Option<Value> {
        let answer = http_client().get(format!("{}/api/v1/{path}", self.0)).bearer_auth(TOKEN).send().ok()?;
        answer.error_for_status().ok()?.json().ok()
    }

    pub fn patch(&self, path: &str, body: &Value) {
        let request = http_client().patch(format!("{}/api/v1/{path}", self.0)).bearer_auth(TOKEN);
        request.json(body).send().unwrap().error_for_status().unwrap();
    }

    pub fn traffic(&self, parameters: &str) -> Vec<Value> {
        let answer = self.get(&format!("traffic?limit=100000&{parameters}"));
        answer.and_then(|answer| answer["rows"].as_array().cloned()).unwrap_or_default()
    }

    pub fn queries(&self, parameters: &str) -> u64 {
        self.traffic(parameters).iter().map(|row| row["queries"].as_u64().unwrap()).sum()
    }
}
