//! Processes and namespaces that last as long as one test.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::{program, skip};

const PATIENCE: Duration = Duration::from_secs(120);
const INSIDE_NAMESPACE: &str = "CATCHMENT_TEST_NAMESPACE";

/// Asks until there is an answer, and panics with `what` after two minutes.
#[track_caller]
pub fn wait_until<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

/// A loopback port that was free a moment ago, for a server that must come back on the same one.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).expect("a free port").port()
}

/// Runs `body` in a new network namespace with only `lo`, and with mounts of its own, by running the
/// current test again inside one.
pub fn in_network_namespace(body: impl FnOnce()) {
    let (Some(unshare), Some(ip)) = (program("unshare"), program("ip")) else { return };
    if env::var_os(INSIDE_NAMESPACE).is_some() {
        assert!(Command::new(ip).args(["link", "set", "lo", "up"]).status().expect("ip runs").success());
        return body();
    }
    // Root keeps its user namespace, in which the programs under test can change user.
    let allowed = |flags: &&str| {
        Command::new(&unshare).args([flags, "true"]).output().is_ok_and(|output| output.status.success())
    };
    let Some(flags) =
        ["-nm", "-rnm"].into_iter().find(allowed).or_else(|| skip("no network namespaces here"))
    else {
        return;
    };
    let output = Command::new(&unshare)
        .arg(flags)
        .arg(env::current_exe().expect("the test's own path"))
        .args(["--exact", "--include-ignored", "--nocapture"])
        .arg(thread::current().name().expect("a test's thread has its name"))
        .env(INSIDE_NAMESPACE, "1")
        .output()
        .expect("unshare runs");
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && text.contains("1 passed"), "inside the namespace:\n{text}");
    print!("{text}");
}

/// A child process that is killed when dropped. Its output is kept, and shown if the test fails.
pub struct Process {
    child: Child,
    output: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap_or_else(|error| panic!("cannot start {piped:?}: {error}"));
        let output = Arc::default();
        collect(child.stdout.take().expect("piped"), &output);
        collect(child.stderr.take().expect("piped"), &output);
        Self { child, output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        self.output.lock().expect("no reader panics").clone()
    }

    /// The first line of output that contains `text`.
    #[track_caller]
    pub fn wait_for_line(&self, text: &str) -> String {
        let find = || self.output().lines().find(|line| line.contains(text)).map(str::to_owned);
        wait_until(&format!("the process prints {text:?}"), find)
    }

    /// Sends a signal by its name, such as `TERM` or `STOP`.
    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh").arg("-c").arg(format!("kill -s {name} {}", self.id())).status();
        assert!(sent.expect("sh runs").success(), "cannot send SIG{name}");
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the process exits", || self.child.try_wait().expect("the child is ours"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- output of process {}\n{}", self.id(), self.output());
        }
    }
}

fn collect(pipe: impl Read + Send + 'static, output: &Arc<Mutex<String>>) {
    let output = Arc::clone(output);
    thread::spawn(move || {
        for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
            let mut output = output.lock().expect("no reader panics");
            output.push_str(&String::from_utf8_lossy(&line));
            output.push('\n');
        }
    });
}
