//! A seeded fleet of 15 locations and 100 servers, with daily cycles, noise and incidents to plant.

use std::f64::consts::TAU;

use catchment_collector::alert::rules::{LocationMinute, Minute, ServerMinute};
use catchment_protocol::window::Rtt;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::MIDNIGHT;

pub const SERVERS: [usize; 15] = [30, 30, 6, 6, 3, 3, 3, 3, 3, 3, 3, 3, 2, 1, 1];
const NETWORKS_PER_LOCATION: usize = 40;
const DAY_MINUTES: f64 = 1440.0;
pub const VICTIM: &str = "victim.example.";

/// What can be planted at one location.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// All networks go to three neighbours.
    Withdrawal,
    /// The busiest network goes to one.
    NetworkMoves,
    /// One network adds 3 to 9 times the location's traffic.
    Surge,
    /// 70 to 95% of the traffic vanishes.
    Drop,
    /// Random names from forged addresses, 2 to 50 times the location's traffic.
    Flood,
    /// Random names from one real network, 0.7 to 2 times the location's traffic.
    RandomNames,
    /// 10 to 50% of the responses.
    Servfail,
    /// The three busiest networks' RTT doubles, and rises by 30 ms more.
    SlowPath,
    ServerOut,
    /// One server misses 3 to 40% of its packets.
    CaptureDrops,
}

#[derive(Debug, Clone, Copy)]
pub struct Incident {
    pub trouble: Trouble,
    pub location: usize,
    /// From 0 to 1, within the trouble's range.
    pub size: f64,
}

impl Incident {
    fn between(&self, least: f64, most: f64) -> f64 {
        least + (most - least) * self.size
    }

    /// The rank, at its location, of the network that causes it or suffers most.
    fn rank(&self) -> usize {
        if matches!(self.trouble, Trouble::Surge | Trouble::RandomNames) { 7 } else { 0 }
    }
}

#[derive(Clone)]
struct Network {
    asn: u32,
    share: f64,
    rtt_ms: f64,
    /// The logarithm of a slowly wandering factor.
    drift: f64,
    /// A factor, and the share of the extra queries that are for names that do not exist.
    burst: Option<(f64, f64)>,
    /// Another location that always gets some of it, and how much.
    split: Option<(usize, f64)>,
}

#[derive(Clone)]
struct Site {
    queries: f64,
    /// The minute of the day with the most traffic, and how far above the mean that is.
    peak: (f64, f64),
    drift: f64,
    nxdomain_share: f64,
    server_weights: Vec<f64>,
    networks: Vec<Network>,
    /// Minutes left in which nothing arrives from it.
    gap: u32,
}

#[derive(Clone, Default)]
struct Load {
    minute: LocationMinute,
    queries: f64,
    nxdomain: f64,
    sources: f64,
}

#[derive(Clone)]
pub struct World {
    pub random: SmallRng,
    minute: i64,
    sites: Vec<Site>,
    /// Whether pulls fail and probes restart now and then.
    pub outages: bool,
}

pub fn location_name(location: usize) -> String {
    format!("site{location:02}")
}

fn normal(random: &mut SmallRng) -> f64 {
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt() * (TAU * random.random::<f64>()).cos()
}

fn poisson(random: &mut SmallRng, mean: f64) -> u64 {
    if mean > 15.0 {
        return (mean + mean.sqrt() * normal(random)).round() as u64;
    }
    let (mut count, mut product, limit) = (0, random.random::<f64>(), (-mean).exp());
    while product > limit {
        (count, product) = (count + 1, product * random.random::<f64>());
    }
    count
}

/// One step of a process that forgets in about `minutes` and has the standard deviation `spread`.
fn wander(value: &mut f64, minutes: f64, spread: f64, random: &mut SmallRng) -> f64 {
    let kept = 1.0 - 1.0 / minutes;
    *value = *value * kept + spread * (1.0 - kept * kept).sqrt() * normal(random);
    value.exp()
}

fn neighbour(location: usize, which: usize) -> usize {
    (location + 1 + 3 * (which % 3)) % SERVERS.len()
}

impl Site {
    fn new(location: usize, random: &mut SmallRng) -> Self {
        let exponent = random.random_range(0.9..1.2);
        let zipf = |rank: usize| (rank as f64 + 1.0).powf(-exponent);
        let total: f64 = (0..NETWORKS_PER_LOCATION).map(zipf).sum();
        let networks = (0..NETWORKS_PER_LOCATION).map(|rank| Network {
            // Every fifth network is a worldwide one, which all locations have.
            asn: 4_200_000_000 + if rank % 5 == 1 { rank } else { 100 * (location + 1) + rank } as u32,
            share: zipf(rank) / total,
            rtt_ms: (3.2 + 0.8 * normal(random)).exp(),
            drift: 0.0,
            burst: None,
            split: (rank % 5 == 2)
                .then(|| ((location ^ 1).min(SERVERS.len() - 2), random.random_range(0.2..0.6))),
        });
        Self {
            networks: networks.collect(),
            queries: SERVERS[location] as f64 * random.random_range(5_000.0..20_000.0),
            peak: (location as f64 * DAY_MINUTES / SERVERS.len() as f64, random.random_range(0.3..0.6)),
            drift: 0.0,
            nxdomain_share: random.random_range(0.05..0.3),
            server_weights: (0..SERVERS[location]).map(|_| (0.15 * normal(random)).exp()).collect(),
            gap: 0,
        }
    }
}

impl Load {
    fn add(&mut self, asn: u32, mean: f64, rtt_ms: f64, nxdomain_share: f64, random: &mut SmallRng) {
        let queries = poisson(random, mean);
        let counts = self.minute.networks.entry(asn).or_default();
        counts.queries += queries;
        self.queries += queries as f64;
        self.nxdomain += queries as f64 * nxdomain_share;
        // One query in a hundred comes over TCP, and one handshake in 200 loses a packet and takes a second.
        let samples = if rtt_ms > 0.0 { poisson(random, mean / 100.0) } else { 0 };
        if samples > 0 {
            let lost = poisson(random, samples as f64 / 200.0).min(samples);
            let mean_us = 1000.0 * rtt_ms * (0.35 * normal(random) / (samples as f64).sqrt()).exp();
            let sum_us = (mean_us * samples as f64) as u64 + 1_000_000 * lost;
            let max_us = mean_us as u32 + if lost > 0 { 1_000_000 } else { 0 };
            counts.rtt.merge(&Rtt { samples, sum_us, min_us: (0.7 * mean_us) as u32, max_us });
        }
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let sites = (0..SERVERS.len()).map(|location| Site::new(location, &mut random)).collect();
        Self { random, minute: 0, sites, outages: true }
    }

    pub fn culprit(&self, incident: &Incident) -> i64 {
        self.sites[incident.location].networks[incident.rank()].asn.into()
    }

    /// The next minute, with an incident for some part of it.
    pub fn next_minute(&mut self, planted: Option<(Incident, f64)>) -> Minute {
        let mut loads = vec![Load::default(); SERVERS.len()];
        for location in 0..SERVERS.len() {
            self.send(location, planted.filter(|(incident, _)| incident.location == location), &mut loads);
        }
        let mut minute = Minute { start: MIDNIGHT + 60 * self.minute, ..Minute::default() };
        for (location, load) in loads.into_iter().enumerate() {
            let site = &mut self.sites[location];
            site.gap = site.gap.saturating_sub(1);
            if self.random.random_bool(0.5 / DAY_MINUTES) {
                site.gap = self.random.random_range(1..30);
            }
            if site.gap == 0 || !self.outages {
                let planted = planted.filter(|(incident, _)| incident.location == location);
                minute.locations.insert(location_name(location), self.serve(location, load, planted));
            }
        }
        self.minute += 1;
        minute
    }

    /// Adds the queries of one location's usual networks to the locations that they reach.
    fn send(&mut self, location: usize, planted: Option<(Incident, f64)>, loads: &mut [Load]) {
        let (site, random, now) = (&mut self.sites[location], &mut self.random, self.minute as f64);
        let weekend = if self.minute / 1440 % 7 >= 5 { 0.85 } else { 1.0 };
        let cycle = 1.0 + site.peak.1 * (TAU * (now - site.peak.0) / DAY_MINUTES).cos();
        let total = site.queries * cycle * weekend * wander(&mut site.drift, 240.0, 0.07, random);
        let during = |trouble| planted.filter(|(incident, _)| incident.trouble == trouble);
        let part = |trouble| during(trouble).map_or(0.0, |(_, part)| part);
        let sized =
            |trouble, least, most| during(trouble).map_or(0.0, |(own, part)| own.between(least, most) * part);
        for (rank, network) in site.networks.iter_mut().enumerate() {
            if random.random_bool(1.0 / DAY_MINUTES) {
                let factor = (1.5 / (1.0 - random.random::<f64>()).sqrt()).min(5.0);
                network.burst = Some((factor, random.random_range(0.0..0.5)));
            } else if network.burst.is_some() && random.random_bool(0.5) {
                network.burst = None;
            }
            let steady = total * network.share * wander(&mut network.drift, 5.0, 0.15, random);
            let steady = steady * (1.0 - sized(Trouble::Drop, 0.7, 0.95));
            let (factor, junk) = network.burst.unwrap_or((1.0, 0.0));
            let nxdomain = site.nxdomain_share + (junk - site.nxdomain_share).max(0.0) * (1.0 - 1.0 / factor);
            let slow = if rank < 3 { part(Trouble::SlowPath) } else { 0.0 };
            let rtt_ms = network.rtt_ms + slow * (network.rtt_ms + 30.0);
            let split =
                network.split.map(|(other, share)| (other, (share + 0.07 * normal(random)).clamp(0.0, 0.9)));
            let kept = 1.0 - split.map_or(0.0, |(_, share)| share);
            let moved = kept
                * (part(Trouble::Withdrawal) + if rank == 0 { part(Trouble::NetworkMoves) } else { 0.0 });
            let ways =
                [(location, kept - moved), (neighbour(location, rank), moved)].into_iter().chain(split);
            for (to, share) in ways.filter(|(_, share)| *share > 0.0) {
                let rtt_ms = if to == location { rtt_ms } else { network.rtt_ms + 60.0 };
                loads[to].add(network.asn, steady * factor * share, rtt_ms, nxdomain, random);
                loads[to].sources += steady * share / 5.0;
            }
        }
        let Some((incident, _)) = planted else { return };
        let (load, culprit) = (&mut loads[location], &site.networks[incident.rank()]);
        let (junk, forged) =
            (total * sized(Trouble::RandomNames, 0.7, 2.0), total * sized(Trouble::Flood, 2.0, 50.0));
        load.add(
            culprit.asn,
            total * sized(Trouble::Surge, 3.0, 9.0),
            culprit.rtt_ms,
            site.nxdomain_share,
            random,
        );
        load.add(culprit.asn, junk, culprit.rtt_ms, 1.0, random);
        for position in (0..200).filter(|_| forged > 0.0) {
            load.add(4_200_000_000 + 7 * position, forged / 200.0, 0.0, 1.0, random);
        }
        load.sources += forged;
        load.minute.names.insert(VICTIM.into(), (junk + forged) as u64);
    }

    /// Spreads a location's load over its servers. Trouble with one server is with `ns0`.
    fn serve(&mut self, location: usize, load: Load, planted: Option<(Incident, f64)>) -> LocationMinute {
        let Load { mut minute, queries, nxdomain, sources } = load;
        let sized = |trouble, least, most| {
            let during = planted.filter(|(incident, _)| incident.trouble == trouble);
            during.map_or(0.0, |(incident, part)| incident.between(least, most) * part)
        };
        let random = &mut self.random;
        let weights = self.sites[location].server_weights.iter();
        let mut weights = Vec::from_iter(weights.map(|weight| weight * (0.1 * normal(random)).exp()));
        weights[0] *= 1.0 - sized(Trouble::ServerOut, 1.0, 1.0);
        let (all, mut seen) = (weights.iter().sum::<f64>(), 0.0);
        for (position, weight) in weights.into_iter().enumerate() {
            let restarts = self.outages && random.random_bool(0.2 / DAY_MINUTES);
            let observed = if restarts { random.random() } else { 1.0 };
            let missed = if position == 0 { sized(Trouble::CaptureDrops, 0.03, 0.4) } else { 0.0 };
            let share = weight / all * observed * (1.0 - missed);
            seen += share;
            let servfail_share = 0.001 * random.random::<f64>() + sized(Trouble::Servfail, 0.1, 0.5);
            let server = ServerMinute {
                observed_ms: 60_000.0 * observed,
                queries: queries * share,
                sources: poisson(random, sources * share) as f64,
                responses: queries * share,
                nxdomain: poisson(random, nxdomain * share) as f64,
                servfail: poisson(random, queries * share * servfail_share) as f64,
                packets: 2.0 * queries * share,
                dropped_packets: 2.0 * queries * share * missed / (1.0 - missed)
                    + poisson(random, 0.1) as f64,
                busiest_networks: Vec::new(),
            };
            minute.servers.insert(format!("ns{position}"), server);
        }
        for counts in minute.networks.values_mut().filter(|_| seen < 0.999) {
            counts.queries = (counts.queries as f64 * seen) as u64;
        }
        let usual = queries * seen - minute.names.get(VICTIM).map_or(0.0, |&victim| victim as f64);
        for (name, share) in [("example.com.", 0.6), ("example.net.", 0.3), (VICTIM, 0.01)] {
            *minute.names.entry(name.into()).or_default() += (usual * share) as u64;
        }
        minute
    }
}
