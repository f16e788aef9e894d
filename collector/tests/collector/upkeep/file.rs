//! A database file that has lost its end, or its key.

use std::path::Path;

use catchment_collector::store::{DATABASE_FILE, KEY_FILE};

use super::{command, crowd};
use crate::harness::{Fixture, MIDNIGHT};

/// Whether it succeeded, and all that it printed.
fn run(folder: &Path, arguments: &str) -> (bool, String) {
    let output = command(folder, arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[tokio::test]
async fn a_cut_database_is_refused_and_left_as_it_is() {
    let fixture = Fixture::new().await;
    fixture.store("ams", "one", crowd(MIDNIGHT, 40_000, "a4")).await;
    let (succeeded, said) = run(fixture.folder.path(), "check");
    assert!(succeeded && said.contains("is whole"), "{said}");
    let cut = |folder: &Path| {
        let path = folder.join("data").join(DATABASE_FILE);
        let whole = std::fs::read(&path).unwrap();
        for length in [0, 50, 8_192, whole.len() / 2, whole.len() - 8_192] {
            std::fs::write(&path, &whole[..length]).unwrap();
            for arguments in ["check", "serve --listen 127.0.0.1:0", "token create late"] {
                let (succeeded, said) = run(folder, arguments);
                assert!(
                    !succeeded && said.contains("Restore a backup"),
                    "{arguments}, {length} bytes: {said}"
                );
            }
            assert!(std::fs::read(&path).unwrap() == whole[..length]);
        }
        std::fs::write(&path, whole).unwrap();
    };
    assert_eq!(fixture.while_closed(cut).await.traffic("").await.rows[0].queries, 40_000);
}

#[test]
fn a_command_that_creates_a_database_says_so_and_check_wants_its_key() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, data) = (folder.path(), folder.path().join("data"));
    assert!(run(folder, "check").0 && !data.exists());
    let said = ["one", "two"]
        .map(|name| run(folder, &format!("token create {name}")).1.contains("a new, empty database"));
    assert_eq!(said, [true, false]);

    std::fs::write(data.join(KEY_FILE), "0".repeat(64)).unwrap();
    assert!(matches!(run(folder, "check"), (false, said) if said.contains("is not the key")));
    std::fs::remove_file(data.join(KEY_FILE)).unwrap();
    assert!(matches!(run(folder, "check"), (false, said) if said.contains("is missing")));
    assert!(!data.join(KEY_FILE).exists());
}
