//! Mistakes, and the commands that find them.

use std::process::Command;

use catchment_testkit::{in_network_namespace, program};

use crate::trace::probe_command;

#[track_caller]
fn assert_refused(command: &mut Command, cause: &str, cure: &str) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && text.lines().count() == 1, "{text}");
    assert!(text.contains(cause) && text.contains(cure), "{text}");
}

#[test]
fn a_wrong_setting_gets_one_line_with_its_cause_and_cure() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (setting, cause, cure) in [
        ("interfcae = 'lo'", "interfcae", "did you mean `interface`"),
        ("interface = 'nowhere0'", "no interface \"nowhere0\"", "one of lo"),
        ("interface = ['lo', 'lo']", "count twice", "remove one"),
        ("interval_s = 7", "interval_s", "use 1, 5"),
        ("memory = '8MiB'", "too small", "32MiB"),
        ("tunnels = ['gtp']", "gtp", "vxlan"),
        ("listen = '192.0.2.1:8051'", "needs credentials", "[user]"),
    ] {
        std::fs::write(&file, format!("[settings]\n{setting}")).unwrap();
        for command in ["check", "serve"] {
            assert_refused(probe_command().args([command, "--config"]).arg(file.path()), cause, cure);
        }
    }
    assert_refused(probe_command().args(["read", "absent.pcap"]), "absent.pcap", "check the path");
}

#[test]
fn missing_rights_and_a_port_in_use_get_one_line_each() {
    let Some(setpriv) = program("setpriv") else { return };
    in_network_namespace(|| {
        let mut without_rights = Command::new(setpriv);
        without_rights
            .args(["--bounding-set=-net_raw", "--inh-caps=-all"])
            .arg(probe_command().get_program());
        assert_refused(
            without_rights.args(["serve", "--interface", "lo"]),
            "no right to capture",
            "cap_net_raw",
        );
        let _taken = std::net::TcpListener::bind("127.0.0.1:8051").unwrap();
        assert_refused(probe_command().args(["serve", "--interface", "lo"]), "in use", "--listen");
    });
}

#[test]
fn check_writes_nothing_and_the_fingerprint_stays_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let run = |command| probe_command().args([command, "--state"]).arg(folder.path()).output().unwrap();
    assert!(run("check").status.success());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    let fingerprint = run("fingerprint").stdout;
    assert!(fingerprint.len() > 64 && fingerprint == run("fingerprint").stdout);
}
