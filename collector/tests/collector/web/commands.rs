//! The commands for users and tokens, beside a running collector.

use std::io::{Seek, Write};
use std::process::Command;

use super::browser::{Browser, PASSWORD};
use crate::harness::Fixture;

/// What the command printed: on standard output if it succeeded, and on standard error if not.
fn run(fixture: &Fixture, arguments: &str, input: &str) -> Result<String, String> {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
    command.current_dir(fixture.folder.path()).args(arguments.split(' ')).args(["--data", "data"]);
    let output = command.stdin(stdin).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[tokio::test(flavor = "multi_thread")]
async fn users_are_added_reset_and_removed_and_a_repeat_changes_nothing() {
    let fixture = Fixture::new().await;
    let running = fixture.run();
    let verdict =
        |arguments, input| run(&fixture, arguments, input).unwrap().lines().last().unwrap().to_owned();
    std::fs::write(fixture.folder.path().join("password"), format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    assert_eq!(verdict("user add operator --password-file password", ""), "changed");
    let mut browser = Browser::signed_in(&running.url, "operator").await;
    assert_eq!(verdict("user add operator", PASSWORD), "no changes");
    assert_eq!(verdict("user password operator", PASSWORD), "no changes");
    assert_eq!(browser.get("/api/v1/me").await.json()["role"], "administrator");

    assert_eq!(verdict("user password operator", "a new long password\n"), "changed");
    assert_eq!(browser.get("/api/v1/me").await.status, 401);
    assert_eq!(browser.sign_in("operator", "a new long password").await.status, 303);

    assert_eq!(verdict("user add watcher --role read-only", PASSWORD), "changed");
    assert_eq!(run(&fixture, "user list", "").unwrap(), "operator\tadministrator\nwatcher\tread-only");
    assert_eq!(
        [verdict("user remove watcher", ""), verdict("user remove watcher", "")],
        ["changed", "no changes"]
    );
    assert!(run(&fixture, "user password watcher", PASSWORD).unwrap_err().contains("no user watcher"));
    assert!(run(&fixture, "user add watcher", "").unwrap_err().contains("10 to 1024 characters"));
    let log = fixture.collector.store.changes(None, 10).await.unwrap();
    assert!(log.len() == 4 && log.iter().all(|change| change.actor.starts_with("command line")), "{log:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_from_the_command_line_is_read_only_and_works_until_it_is_revoked() {
    let fixture = Fixture::new().await;
    let running = fixture.run();
    let mut script = Browser::with_token(&running.url, &run(&fixture, "token create script", "").unwrap());
    assert!(run(&fixture, "token create script", "").unwrap_err().contains("already"));
    assert_eq!(run(&fixture, "token list", "").unwrap(), "script\tread-only\tnever used");
    assert_eq!(script.get("/api/v1/me").await.json()["role"], "read_only");
    assert_eq!(run(&fixture, "token revoke script", "").unwrap(), "changed");
    assert_eq!(script.get("/api/v1/me").await.status, 401);
}
