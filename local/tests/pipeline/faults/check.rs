//! What the collectors must have when the faults are over.

use std::collections::BTreeMap;

use catchment_collector::time;
use catchment_testkit::wait_until;

use super::Trial;
use super::fleet::{DAMAGED, PROBES};
use super::neighbour::now_ms;
use crate::programs::Api;

/// Between them, these read the rollups of servers, of networks and of clients.
const KEYS: [&str; 4] = ["server", "location,country", "location,asn,anycast", "server,client"];
const KINDS_OF_BLOCK: [&str; 10] = [
    "client_sketches.sketch",
    "parts.answers",
    "parts.as_names",
    "parts.facts",
    "parts.samples",
    "parts.summary",
    "parts.zones",
    "rtt_samples.facts",
    "segments.answers",
    "segments.data",
];

/// A minute's queries and known NXDOMAINs by the first of `keys`, and whether the answer tells of lost traffic.
fn totals(api: &Api, keys: &str, minute: i64) -> (BTreeMap<String, (u64, Option<u64>)>, bool) {
    let [from, to] = [minute, minute + 1].map(|minute| time::rfc3339(minute * 60));
    let answer = api.get(&format!("traffic?limit=100000&from={from}&to={to}&group_by={keys}")).unwrap();
    let mut totals = BTreeMap::new();
    for row in answer["rows"].as_array().unwrap() {
        let name = row[keys.split(',').next().unwrap()].as_str().unwrap();
        let (queries, nxdomain) = totals.entry(name.to_owned()).or_insert((0, Some(0)));
        *queries += row["queries"].as_u64().unwrap();
        *nxdomain = nxdomain.zip(row["nxdomain"].as_u64()).map(|(sum, more)| sum + more);
    }
    (totals, answer["notes"].to_string().contains("was damaged"))
}

impl Trial {
    /// Returns the queries that one collector stored, and those that went with killed probes.
    pub(super) fn check(&self, collector: usize) -> (u64, u64) {
        let (api, mut total, mut lost) = (self.fleet.api(collector), 0, 0);
        for probe in 0..PROBES {
            for (run, &sent) in self.fleet.sent[probe].lock().unwrap().by_run.iter().enumerate() {
                let stored = self.stored(collector, probe, run);
                let sound =
                    self.killed.get(&(probe, run)).map_or(stored == sent, |totals| totals.contains(&stored));
                assert!(sound, "collector {collector} has {stored} of {sent} from probe {probe}, run {run}");
                (total, lost) = (total + stored, lost + sent - stored);
            }
        }
        for neighbour in &self.fleet.neighbours {
            let sent = neighbour.state().queries;
            assert_eq!(api.queries(&format!("server={}", neighbour.name)), sent, "{}", neighbour.name);
            total += sent;
        }
        assert_eq!(
            ["", "group_by=asn", "group_by=time"].map(|parameters| api.queries(parameters)),
            [total; 3]
        );

        let observed_ms = |probe: usize| {
            let answer =
                api.get(&format!("tallies?family=health&label=observed_ms&server=ns{probe}")).unwrap();
            answer["rows"][0]["count"].as_u64().unwrap()
        };
        let restarts = api.get("events?kind=probe_restarted&limit=1000").unwrap().to_string();
        for &(probe, _) in self.killed.keys() {
            assert!(restarts.contains(&format!("ns{probe}")), "{restarts}");
            let uptime = self.fleet.sent[probe].lock().unwrap().uptime;
            assert!(
                u128::from(observed_ms(probe)) <= uptime.as_millis(),
                "the time that it was down is no gap"
            );
        }
        (total, lost)
    }

    /// The damaged collector starts, counts what is new, and gives a sound one's answers or says why not.
    /// Returns how many answers were the same, and how many had the note.
    pub(super) fn check_damaged(&mut self, first_minute: i64) -> (u32, u32) {
        assert!(
            KINDS_OF_BLOCK.iter().all(|kind| self.damaged.flipped.contains(*kind)),
            "{:?}",
            self.damaged.flipped
        );
        self.restart_collector(DAMAGED);
        let (sound, api) = (self.fleet.api(1), self.fleet.api(DAMAGED));
        wait_until("all is rolled up", || (!self.damaged.has_windows_to_roll_up()).then_some(()));
        assert!(api.get("events?kind=block_set_aside").unwrap().to_string().contains("block_set_aside"));

        let stored = || KEYS.map(|keys| api.queries(&format!("location=elsewhere&group_by={keys}")));
        let (before, boot_id) = (stored(), self.fleet.neighbours[1].state().boot_id);
        self.seal_in_neighbour(1, boot_id, 1);
        assert_eq!(stored(), before.map(|queries| queries + 3));

        let (mut exact, mut noted) = (0, 0);
        for (minute, keys) in
            (first_minute..=now_ms() / 60_000).flat_map(|minute| KEYS.map(|keys| (minute, keys)))
        {
            let ((mut truth, _), (mut own, has_note)) =
                (totals(&sound, keys, minute), totals(&api, keys, minute));
            for totals in [&mut truth, &mut own] {
                totals.retain(|name, _| !self.cut_short.contains(&(name.clone(), minute)));
            }
            if has_note {
                assert!(
                    own.iter().all(|(name, (queries, _))| *queries <= truth[name].0),
                    "{own:?} exceeds {truth:?}"
                );
                noted += 1;
            } else {
                // Damaged answers may be unknown, but never wrong.
                for (name, (_, nxdomain)) in &mut own {
                    *nxdomain = nxdomain.or(truth[name].1);
                }
                assert_eq!(own, truth, "minute {minute} by {keys}");
                exact += 1;
            }
        }
        (exact, noted)
    }
}
