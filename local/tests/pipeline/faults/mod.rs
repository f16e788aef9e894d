//! Nothing is lost or counted twice, whatever happens to the processes, the links, the disk and the
//! clock, and whatever the neighbours do. Damage costs only what is then reported as lost.
//!
//! `CATCHMENT_FAULTS` and `CATCHMENT_FAULT_SEED` choose a longer or another run.

mod check;
mod database;
mod fleet;
mod neighbour;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use catchment_protocol::page::{BootId, Page};
use catchment_testkit::{in_network_namespace, wait_until};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::database::Database;
use self::fleet::{COLLECTORS, DAMAGED, Fleet, PROBES, network};
use self::neighbour::now_ms;
use crate::programs::Services;
use crate::relay::Harm;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    FillDisk,
    KillCollector,
    KillMiddleware,
    CutLink,
    StallLink,
    DamageAnswer,
    RestartProbe,
    KillProbe,
    NameManyLabels,
    CloneBootId,
    StallNeighbours,
    CrowdProbe,
    FlipBits,
    StepClock,
}

/// Every run begins with one of each.
const FAULTS: [Fault; 14] = [
    Fault::NameManyLabels,
    Fault::CloneBootId,
    Fault::StallNeighbours,
    Fault::FlipBits,
    Fault::StepClock,
    Fault::CrowdProbe,
    Fault::FillDisk,
    Fault::KillCollector,
    Fault::KillMiddleware,
    Fault::CutLink,
    Fault::StallLink,
    Fault::DamageAnswer,
    Fault::RestartProbe,
    Fault::KillProbe,
];

const CLOCK_STEPS: [&str; 6] = ["+10y", "-2d", "+3h", "-3h", "+20", "-20"];

struct Trial {
    fleet: Fleet,
    damaged: Database,
    random: ChaCha8Rng,
    /// For each killed probe and run, the totals that its first windows add up to.
    killed: BTreeMap<(usize, usize), BTreeSet<u64>>,
    /// Servers and locations, and the minutes in which collectors may differ on them because a probe was killed.
    cut_short: BTreeSet<(String, i64)>,
}

impl Trial {
    fn pause(&mut self, up_to_ms: u64) {
        sleep(Duration::from_micros(self.random.random_range(0..up_to_ms * 1000)));
    }

    fn deal(&mut self, fault: Fault) {
        let (probe, collector) =
            (self.random.random_range(0..PROBES), self.random.random_range(0..COLLECTORS));
        let (relay, share) =
            (self.fleet.relays.choose(&mut self.random).unwrap().clone(), self.random.random());
        match fault {
            Fault::CutLink => relay.spoil(Harm::Cut, share),
            Fault::DamageAnswer => relay.spoil(Harm::FlipBit, share),
            Fault::StallLink => {
                relay.spoil(Harm::Stall(Duration::from_millis(self.random.random_range(500..6_000))), share)
            }
            Fault::KillCollector => {
                self.fleet.relays[2].wait_for_answer();
                self.pause(20);
                drop(self.fleet.collectors.remove(collector));
                self.pause(1_000);
                self.fleet.collectors.insert(collector, self.fleet.start_collector(collector));
            }
            Fault::KillMiddleware => {
                self.fleet.relays[0].wait_for_answer();
                self.pause(3);
                self.fleet.middleware = None;
                self.pause(1_500);
                self.fleet.start_middleware();
            }
            Fault::FillDisk => self.fill_disk(),
            Fault::RestartProbe => {
                // A probe waits only for readers that have been coming, as after any outage they will be.
                self.wait_for_collectors();
                self.fleet.stop_probe(probe, "TERM");
                self.fleet.probes[probe] = self.fleet.start_probe(probe);
            }
            Fault::KillProbe => self.kill_probe(probe),
            Fault::NameManyLabels => {
                let boot_id = self.fleet.neighbours[0].state().boot_id;
                self.seal_in_neighbour(0, boot_id, 200);
            }
            Fault::CloneBootId => {
                let url = format!("{}/v1/windows?max_rows=1", self.fleet.probe_url(probe));
                let page: Page = reqwest::blocking::get(url).unwrap().json().unwrap();
                self.seal_in_neighbour(1, page.servers[0].probe.as_ref().unwrap().boot_id, 1);
            }
            Fault::FlipBits => self.damaged.flip_bits(&mut self.random),
            Fault::StepClock => self.step_clock(collector),
            Fault::StallNeighbours => self.stall_neighbours(),
            Fault::CrowdProbe => {
                // A middleware that starts has no connection to keep.
                self.fleet.middleware = None;
                let _idle = neighbour::idle_readers(&self.fleet.probe_url(probe));
                self.fleet.start_middleware();
                self.wait_for_collectors();
            }
        }
    }

    fn step_clock(&mut self, collector: usize) {
        let step = CLOCK_STEPS.choose(&mut self.random).unwrap();
        self.fleet.clocks[collector].shift(step);
        if self.random.random() {
            self.restart_collector(collector);
        }
        // Long enough for the collector to see the step, and to pull under it.
        sleep(Duration::from_secs(3));
        self.fleet.clocks[collector].shift("+0");
    }

    fn restart_collector(&mut self, collector: usize) {
        self.fleet.collectors[collector].signal("TERM");
        assert!(self.fleet.collectors[collector].wait_for_exit().success());
        self.fleet.collectors[collector] = self.fleet.start_collector(collector);
    }

    fn seal_in_neighbour(&self, position: usize, boot_id: BootId, labels: u16) {
        let neighbour = &self.fleet.neighbours[position];
        neighbour.seal(boot_id, labels);
        for api in (0..DAMAGED).map(|collector| self.fleet.api(collector)) {
            let stored = || api.queries(&format!("server={}", neighbour.name));
            wait_until("the neighbour's windows are stored", || {
                (stored() >= neighbour.state().queries).then_some(())
            });
        }
        self.wait_for_damaged_collector(&[neighbour.name]);
    }

    fn stall_neighbours(&self) {
        for neighbour in &self.fleet.neighbours {
            let before = neighbour.state().stalled_answers;
            neighbour.state().stalls = true;
            wait_until("an answer stalls", || (neighbour.state().stalled_answers > before).then_some(()));
        }
        self.wait_for_collectors();
        self.fleet.neighbours.iter().for_each(|neighbour| neighbour.state().stalls = false);
    }

    fn fill_disk(&mut self) {
        // A new write-ahead log has no room of its own to go on in.
        self.restart_collector(0);
        self.pause(1_000);
        let path = self.fleet.disk().join("filler");
        let mut filler = std::fs::File::create(&path).unwrap();
        while filler.write_all(&[1; 1 << 16]).is_ok() {}
        self.fleet.collectors[0].wait_for_line("disk is full");
        self.pause(1_000);
        std::fs::remove_file(path).unwrap();
    }

    fn kill_probe(&mut self, probe: usize) {
        let first_minute = now_ms() / 60_000 - 1;
        self.wait_for_collectors();
        let (run, sent) = {
            let mut sent = self.fleet.sent[probe].lock().unwrap();
            sent.paused = true;
            (sent.by_run.len() - 1, *sent.by_run.last().unwrap())
        };
        let (mut totals, mut total, mut cursor) = (BTreeSet::from([0]), 0, String::new());
        wait_until("the probe has sealed all that was sent", || {
            let url = format!("{}/v1/windows?after={cursor}", self.fleet.probe_url(probe));
            let page: Page = reqwest::blocking::get(url).unwrap().json().unwrap();
            for window in &page.servers[0].windows {
                total += window.stats.queries.total();
                totals.insert(total);
            }
            cursor = page.cursor;
            (total == sent).then_some(())
        });
        self.killed.insert((probe, run), totals);
        self.fleet.stop_probe(probe, "KILL");
        for name in [format!("ns{probe}").as_str(), if probe < 2 { "stack" } else { "alone" }] {
            self.cut_short.extend((first_minute..=now_ms() / 60_000).map(|minute| (name.to_owned(), minute)));
        }
        sleep(Duration::from_secs(5));
        self.fleet.probes[probe] = self.fleet.start_probe(probe);
    }

    fn stored(&self, collector: usize, probe: usize, run: usize) -> u64 {
        self.fleet.api(collector).queries(&format!("server=ns{probe}&client={}/24", network(probe, run)))
    }

    /// Waits until the collectors have all that has been sent to the running probes so far.
    fn wait_for_collectors(&self) {
        let sent = self.fleet.sent.each_ref().map(|sent| sent.lock().unwrap().by_run.clone());
        for (collector, probe) in
            (0..DAMAGED).flat_map(|collector| (0..PROBES).map(move |probe| (collector, probe)))
        {
            let run = sent[probe].len() - 1;
            let what = format!("collector {collector} has caught up with probe {probe}");
            wait_until(&what, || {
                (self.stored(collector, probe, run) >= sent[probe][run].max(1)).then_some(())
            });
        }
        self.wait_for_damaged_collector(&["ns0", "ns1", "ns2"]);
    }

    /// Its totals cannot show that it has caught up, so it must have read as far as a sound one has.
    fn wait_for_damaged_collector(&self, servers: &[&str]) {
        let goal = Database::open(&self.fleet.data(1)).progress();
        let mut damaged = Database::open(&self.fleet.data(DAMAGED));
        wait_until("the damaged collector has caught up", || {
            let progress = damaged.progress();
            let has_reached = |&server: &&str| {
                let (boot_id, sequence) = &goal[server];
                progress.get(server).is_some_and(|own| own.0 == *boot_id && own.1 >= *sequence)
            };
            servers.iter().all(has_reached).then_some(())
        });
    }
}

#[test]
fn stored_totals_equal_what_was_sent_after_any_faults() {
    let Some(services) = Services::find() else { return };
    let number = |name, usual| std::env::var(name).map_or(usual, |text: String| text.parse().unwrap());
    let (count, seed) =
        (number("CATCHMENT_FAULTS", FAULTS.len() as u64 + 4), number("CATCHMENT_FAULT_SEED", 1));
    in_network_namespace(|| {
        let (folder, first_minute) = (tempfile::tempdir().unwrap(), now_ms() / 60_000);
        let Some(fleet) = Fleet::start(services, folder.path()) else { return };
        let (damaged, random) = (Database::open(&fleet.data(DAMAGED)), ChaCha8Rng::seed_from_u64(seed));
        let mut trial = Trial { fleet, damaged, random, killed: BTreeMap::new(), cut_short: BTreeSet::new() };
        let mut dealt = BTreeMap::<Fault, u32>::new();
        for turn in 0..count as usize {
            let fault = *FAULTS.get(turn).or_else(|| FAULTS.choose(&mut trial.random)).unwrap();
            println!("fault {turn}: {fault:?}");
            trial.deal(fault);
            *dealt.entry(fault).or_default() += 1;
        }
        trial.wait_for_collectors();
        (0..PROBES).for_each(|probe| trial.fleet.stop_probe(probe, "TERM"));
        trial.wait_for_collectors();
        println!("seed {seed}: {dealt:?}");
        for collector in 0..DAMAGED {
            let (stored, lost) = trial.check(collector);
            println!(
                "collector {collector}: {stored} queries stored exactly; {lost} went with killed probes"
            );
        }
        let (exact, noted) = trial.check_damaged(first_minute);
        println!("damaged {:?}: {exact} answers exact; {noted} with a note", trial.damaged.flipped);
    });
}
