//! A stand-in for a probe that misbehaves beside the real ones.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use catchment_protocol::page::{BootId, Cursor, Page, ProbeState, ServerPage};
use catchment_protocol::window::{Counts, Row, Rtt, Window};

/// Far beyond what a real probe reaches in a test.
const FIRST_SEQUENCE: u64 = 1_000_000;

#[derive(Default)]
pub struct State {
    pub boot_id: BootId,
    /// While set, each answer stops just short of the largest page.
    pub stalls: bool,
    pub stalled_answers: u32,
    /// In all its windows so far.
    pub queries: u64,
    sealed: u64,
    windows: Vec<Window>,
}

pub struct Neighbour {
    pub name: &'static str,
    state: Mutex<State>,
}

impl Neighbour {
    pub fn start(name: &'static str, port: u16) -> Arc<Self> {
        let state = State { boot_id: BootId([port as u8; 16]), ..State::default() };
        let neighbour = Arc::new(Self { name, state: Mutex::new(state) });
        let (socket, shared) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), neighbour.clone());
        thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                let neighbour = shared.clone();
                thread::spawn(move || neighbour.answer(&stream));
            }
        });
        neighbour
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Replaces its ring with three windows, each with a query under so many labels that it never named before.
    pub fn seal(&self, boot_id: BootId, labels: u16) {
        let mut state = self.state();
        (state.boot_id, state.windows) = (boot_id, Vec::new());
        for _ in 0..3 {
            let sequence = FIRST_SEQUENCE + state.sealed;
            let rtt = Rtt { samples: 1, sum_us: 900, min_us: 900, max_us: 900 };
            let counts = Counts { queries: 1, tcp_queries: 1, rtt };
            let mut window = Window {
                sequence,
                start: now_ms() / 1000,
                interval_s: 1,
                anycasts: (0..labels).map(|label| format!("{}-{sequence}-{label}x4", self.name)).collect(),
                rows: (0..labels)
                    .map(|anycast| Row { source: "192.0.2.1".parse().unwrap(), anycast, counts })
                    .collect(),
                ..Window::default()
            };
            window.stats.queries.tcp4 = labels.into();
            state.windows.push(window);
            state.sealed += 1;
            state.queries += u64::from(labels);
        }
    }

    fn answer(&self, mut stream: &TcpStream) -> std::io::Result<()> {
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let head = String::from_iter(lines.take_while(|line| !line.is_empty()));
        let after = head.split(['?', '&', ' ']).find_map(|part| part.strip_prefix("after=")?.parse().ok());
        stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n")?;
        if !self.state().stalls {
            return stream.write_all(&serde_json::to_vec(&self.page(after))?);
        }
        stream.write_all(&vec![b' '; 31 << 20])?;
        self.state().stalled_answers += 1;
        stream.read_exact(&mut [0])
    }

    fn page(&self, after: Option<Cursor>) -> Page {
        let State { boot_id, windows, .. } = &*self.state();
        let after = after.filter(|cursor| cursor.boot_id == *boot_id).map_or(0, |cursor| cursor.sequence);
        let newest_sequence = windows.last().map_or(0, |window| window.sequence);
        let probe =
            ProbeState { boot_id: *boot_id, version: "0".into(), clock_ms: now_ms(), newest_sequence };
        let windows = windows.iter().filter(|window| window.sequence > after).cloned().collect();
        Page {
            servers: vec![ServerPage { name: self.name.into(), error: None, probe: Some(probe), windows }],
            cursor: Cursor { boot_id: *boot_id, sequence: newest_sequence }.to_string(),
            more: false,
        }
    }
}

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64
}

/// More readers than a probe has connections, which each ask once and then sit idle.
pub fn idle_readers(url: &str) -> Vec<TcpStream> {
    let reader = |_| {
        let mut stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.write_all(b"GET /config HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    };
    (0..80).map(reader).collect()
}
