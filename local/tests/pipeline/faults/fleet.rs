//! The fleet that the faults are dealt to: a stack of two, a standalone server and three collectors. One
//! bad neighbour is in the stack, and another is a location of its own.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use catchment_probe::frames::Query;
use catchment_testkit::{Clock, Process, wait_until};

use super::neighbour::Neighbour;
use crate::programs::{Api, Services, output};
use crate::relay::Relay;

pub const PROBES: usize = 3;
pub const COLLECTORS: usize = 3;
/// The collectors before this one have sound disks.
pub const DAMAGED: usize = 2;
const DNS_PORT: u16 = 5_300;
const PROBE_PORT: u16 = 8_100;
const MIDDLEWARE_PORT: u16 = 8_200;
const COLLECTOR_PORT: u16 = 8_300;
const NEIGHBOURS: [(&str, u16); 2] = [("noisy", 8_400), ("clone", 8_401)];
/// A relay listens this far above the port that it leads to.
const RELAYED: u16 = 1_000;

/// What was sent to one probe. Each run of the probe has clients in a /24 of its own.
#[derive(Default)]
pub struct Sent {
    pub paused: bool,
    pub by_run: Vec<u64>,
    started: Option<Instant>,
    /// How long its runs that have ended lasted, at the most.
    pub uptime: Duration,
}

pub fn network(probe: usize, run: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 1 + probe as u8, run as u8, 0)
}

pub struct Fleet {
    services: Services,
    folder: PathBuf,
    pub probes: Vec<Process>,
    pub middleware: Option<Process>,
    pub collectors: Vec<Process>,
    /// One for each collector.
    pub clocks: Vec<Clock>,
    /// In front of the stack's first probe, the standalone probe and the middleware.
    pub relays: [Arc<Relay>; 3],
    /// In the stack, and elsewhere.
    pub neighbours: [Arc<Neighbour>; 2],
    pub sent: Arc<[Mutex<Sent>; PROBES]>,
}

impl Fleet {
    pub fn start(services: Services, folder: &Path) -> Option<Self> {
        let clock = |collector| Clock::new(&folder.join(format!("clock{collector}")));
        let clocks = (0..COLLECTORS).map(clock).collect::<Option<_>>()?;
        let relays =
            [PROBE_PORT, PROBE_PORT + 2, MIDDLEWARE_PORT].map(|port| Relay::start(port + RELAYED, port));
        let (folder, sent) = (folder.to_owned(), Arc::default());
        let neighbours = NEIGHBOURS.map(|(name, port)| Neighbour::start(name, port));
        let mut fleet = Self {
            services,
            folder,
            probes: vec![],
            middleware: None,
            collectors: vec![],
            clocks,
            relays,
            neighbours,
            sent,
        };
        std::fs::create_dir(fleet.disk()).unwrap();
        output(Command::new("mount").args(["-t", "tmpfs", "-o", "size=256m", "tmpfs"]).arg(fleet.disk()));
        let (stack, standalone) = (MIDDLEWARE_PORT + RELAYED, PROBE_PORT + 2 + RELAYED);
        let locations = format!(
            "[locations.stack]\nkind = 'stack'\nurl = 'http://127.0.0.1:{stack}'\n[locations.alone]\nurl = 'http://127.0.0.1:{standalone}'\n\
             [locations.elsewhere]\nurl = 'http://127.0.0.1:{}'",
            NEIGHBOURS[1].1
        );
        std::fs::write(fleet.folder.join("fleet.toml"), locations).unwrap();
        fleet.probes = (0..PROBES).map(|probe| fleet.start_probe(probe)).collect();
        fleet.start_middleware();
        for collector in 0..COLLECTORS {
            output(fleet.collector(collector, "apply").arg(fleet.folder.join("fleet.toml")));
            fleet.collectors.push(fleet.start_collector(collector));
            let hasty = serde_json::json!({"frequency_s": 1, "timeout_s": 3, "retries": 1});
            fleet.api(collector).patch("collection/schedule", &hasty);
        }
        let sent = Arc::downgrade(&fleet.sent);
        std::thread::spawn(move || send_queries(&sent));
        Some(fleet)
    }

    /// The file system of the first collector.
    pub fn disk(&self) -> PathBuf {
        self.folder.join("0")
    }

    pub fn data(&self, collector: usize) -> PathBuf {
        self.folder.join(collector.to_string()).join("data")
    }

    pub fn api(&self, collector: usize) -> Api {
        Api(format!("http://127.0.0.1:{}", COLLECTOR_PORT + collector as u16))
    }

    pub fn probe_url(&self, probe: usize) -> String {
        format!("http://127.0.0.1:{}", PROBE_PORT + probe as u16)
    }

    /// Starts a probe's next run, and its traffic.
    pub fn start_probe(&self, probe: usize) -> Process {
        self.sent[probe].lock().unwrap().started = Some(Instant::now());
        let (dns_port, port) = (DNS_PORT + probe as u16, PROBE_PORT + probe as u16);
        let settings = format!(
            "[settings]\nname = 'ns{probe}'\nlisten = '127.0.0.1:{port}'\ninterface = 'lo'\ndns_ports = [{dns_port}]\ninterval_s = 1"
        );
        let process = Process::spawn(&mut self.services.configured(
            "probe",
            "serve",
            &self.folder.join("probe"),
            &settings,
        ));
        wait_until("the probe answers", || {
            reqwest::blocking::get(format!("{}/healthz", self.probe_url(probe))).ok()
        });
        let mut sent = self.sent[probe].lock().unwrap();
        sent.by_run.push(0);
        sent.paused = false;
        process
    }

    /// Ends a probe's traffic and then its run, by a signal's name.
    pub fn stop_probe(&mut self, probe: usize, signal: &str) {
        self.sent[probe].lock().unwrap().paused = true;
        self.probes[probe].signal(signal);
        assert_eq!(self.probes[probe].wait_for_exit().success(), signal == "TERM");
        let mut sent = self.sent[probe].lock().unwrap();
        let lasted = sent.started.take().unwrap().elapsed();
        sent.uptime += lasted;
    }

    pub fn start_middleware(&mut self) {
        let (first, second) = (PROBE_PORT + RELAYED, self.probe_url(1));
        let settings = format!(
            "[settings]\nlisten = '127.0.0.1:{MIDDLEWARE_PORT}'\ntimeout = 2\n\
             [probes.ns0]\nurl = 'http://127.0.0.1:{first}'\n[probes.ns1]\nurl = '{second}'\n\
             [probes.noisy]\nurl = 'http://127.0.0.1:{}'",
            NEIGHBOURS[0].1
        );
        let mut command =
            self.services.configured("middleware", "serve", &self.folder.join("middleware"), &settings);
        self.middleware.insert(Process::spawn(&mut command)).wait_for_line("listening on");
    }

    fn collector(&self, collector: usize, action: &str) -> Command {
        let mut command = self.services.command("collector");
        command.arg(action).arg("--data").arg(self.data(collector));
        command
    }

    pub fn start_collector(&self, collector: usize) -> Process {
        let listen = format!("127.0.0.1:{}", COLLECTOR_PORT + collector as u16);
        let mut command = self.collector(collector, "serve");
        let process = Process::spawn(self.clocks[collector].drive(command.args(["--listen", &listen])));
        wait_until("the collector answers", || self.api(collector).get("traffic"));
        process
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.disk()).status();
    }
}

/// Sends each probe about 100 queries a second from 200 clients, and their NXDOMAINs, for as long as the fleet lives.
fn send_queries(sent: &Weak<[Mutex<Sent>; PROBES]>) {
    let query = Query::new("www.example", 1);
    let (message, response) = (query.message(), query.response(3));
    let servers: [_; PROBES] =
        std::array::from_fn(|probe| UdpSocket::bind(("127.0.0.1", DNS_PORT + probe as u16)).unwrap());
    for host in (1..=200).cycle() {
        let Some(sent) = sent.upgrade() else { return };
        for (probe, sent) in sent.iter().enumerate() {
            let mut sent = sent.lock().unwrap();
            if !sent.paused {
                let run = sent.by_run.len() - 1;
                let client =
                    UdpSocket::bind((Ipv4Addr::from_bits(network(probe, run).to_bits() + host), 0)).unwrap();
                client.send_to(&message, ("127.0.0.1", DNS_PORT + probe as u16)).unwrap();
                servers[probe].send_to(&response, client.local_addr().unwrap()).unwrap();
                sent.by_run[run] += 1;
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
