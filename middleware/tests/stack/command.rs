use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Command, Output};

use catchment_protocol::link::{Credentials, Endpoint, Link, LinkErrorKind};
use catchment_protocol::settings::{Tls, User};
use catchment_protocol::tls::Trust;
use catchment_testkit::Process;
use serde_json::{Value, json};

use crate::mock::Mock;
use crate::rig::PATIENCE;

fn command(folder: &Path, verb: &str, settings: &str) -> Command {
    std::fs::write(folder.join("middleware.toml"), settings).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-middleware"));
    command.current_dir(folder).args([verb, "--config", "middleware.toml", "--state", "state"]);
    command
}

#[test]
fn check_names_each_mistake_on_one_line_and_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for (settings, cause) in [
        (
            "[settings]\ntimout = 5",
            "middleware.toml, line 2: unknown key `settings.timout`; did you mean `timeout`?",
        ),
        ("[settings]\ntimeout = nan", "from 0.1 to 600"),
        ("[settings]\nretry = -1", "line 2: `settings.retry`"),
        ("[settings]\nlisten = '0.0.0.0:8052'", "needs credentials"),
        ("[tls]\ncertificate = 'absent.pem'\nkey = 'absent.pem'", "cannot read absent.pem"),
        ("[reader]\nca_file = 'middleware.toml'", "has no certificate"),
        ("[probes.ns1]\nipv4 = 'ns1'", "not an IPv4 address"),
    ] {
        let Output { status, stderr, .. } = command(folder.path(), "check", settings).output().unwrap();
        let error = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(1) && error.contains(cause) && error.lines().count() == 1, "{error}");
    }
    let valid = "[settings]\ntimeout = 5\nretry = 3\n[user]\nname = 'ops'\npassword = 'sesame'";
    assert!(
        command(folder.path(), "check", valid)
            .args(["--listen", "[::]:8052"])
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(!folder.path().join("state").exists());
}

#[test]
fn the_manuals_example_is_valid() {
    let (folder, manual) = (tempfile::tempdir().unwrap(), include_str!("../../../docs/middleware.md"));
    let example = manual.split("```toml\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let output = command(folder.path(), "check", example).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).ends_with("list: 2\n"), "{output:?}");
}

#[test]
fn the_man_page_and_the_completions_know_the_flags() {
    for arguments in [&["manpage"][..], &["completions", "bash"]] {
        let output =
            Command::new(env!("CARGO_BIN_EXE_catchment-middleware")).args(arguments).output().unwrap();
        assert!(String::from_utf8(output.stdout).unwrap().replace('\\', "").contains("--listen"));
    }
}

/// The probe's certificate is in the system's roots, by way of `SSL_CERT_FILE`.
#[tokio::test(flavor = "multi_thread")]
async fn the_program_serves_over_tls_past_proxies_without_logging_secrets_and_stops_cleanly() {
    let folder = tempfile::tempdir().unwrap();
    let (probe_state, systemd) = (folder.path().join("probe"), folder.path().join("notify"));
    let user = User { tokens: vec!["sesame-probe".into()], ..User::default() };
    let mock = Mock::start_with(&user, &Tls { on_loopback: true, ..Tls::default() }, Some(&probe_state));
    let (proxy, notifications) = (Mock::start(), UnixDatagram::bind(&systemd).unwrap());
    let settings = "tls.on_loopback = true\nuser.tokens = ['sesame']\nreader.token = 'sesame-probe'";
    let printed = command(folder.path(), "fingerprint", settings).output().unwrap().stdout;
    let mut process = Process::spawn(
        command(folder.path(), "serve", settings)
            .args(["--listen", "127.0.0.1:0", "--log-format", "json", "--log-level", "trace"])
            .env("SSL_CERT_FILE", probe_state.join("certificate.pem"))
            .env("HTTPS_PROXY", proxy.entry.url.as_ref().unwrap())
            .env_remove("NO_PROXY")
            .env_remove("no_proxy")
            .env("NOTIFY_SOCKET", &systemd),
    );
    let mut notification = [0; 7];
    notifications.set_read_timeout(Some(PATIENCE)).unwrap();
    notifications.recv(&mut notification).unwrap();
    assert_eq!(&notification, b"READY=1");

    let line: Value = serde_json::from_str(&process.wait_for_line("listening on")).unwrap();
    let url = line["message"].as_str().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    let trust = Trust::Pins(vec![String::from_utf8(printed).unwrap().parse().unwrap()]);
    let endpoint = Endpoint { trust, timeout: PATIENCE, ..Endpoint::new(vec![url]) };
    let with = |token: &str| {
        Link::new(Endpoint { credentials: Credentials::Bearer(token.into()), ..endpoint.clone() })
    };
    assert_eq!(with("sesame?").unwrap().get::<Value>("/").await.unwrap_err().kind(), LinkErrorKind::Denied);
    let link = with("sesame").unwrap();
    link.post::<Value>("/probes", &json!({"ns1": {"url": mock.entry.url}})).await.unwrap();
    assert_eq!(link.get("/config").await, Ok(json!({"ns1": {"anycast": {}}})));

    process.signal("TERM");
    assert!(process.wait_for_exit().success());
    process.wait_for_line("stopping");
    assert!(!process.output().contains("sesame"));
}
