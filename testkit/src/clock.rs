//! A wrong clock for a program under test.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::program;

/// A wall clock that libfaketime shifts. A program that runs by it sees a change within two seconds.
pub struct Clock {
    library: String,
    file: PathBuf,
}

impl Clock {
    /// A clock that is right so far, and keeps its offset in `file`.
    pub fn new(file: &Path) -> Option<Self> {
        // The wrapper itself would run the program as a child, which could not be ended through it.
        let output =
            Command::new(program("faketime")?).args(["-m", "now", "printenv", "LD_PRELOAD"]).output();
        let library = String::from_utf8_lossy(&output.expect("faketime runs").stdout).trim().to_owned();
        let clock = Self { library, file: file.to_owned() };
        clock.shift("+0");
        Some(clock)
    }

    /// Sets it off from the true time by an offset such as `+10y`, `-2d` or `+0`.
    pub fn shift(&self, offset: &str) {
        let draft = self.file.with_extension("new");
        std::fs::write(&draft, offset).expect("the offset is written");
        std::fs::rename(draft, &self.file).expect("the offset is put in place");
    }

    pub fn drive<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("LD_PRELOAD", &self.library)
            .env("FAKETIME_TIMESTAMP_FILE", &self.file)
            .envs([("FAKETIME_CACHE_DURATION", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")])
    }
}
