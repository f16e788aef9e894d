//! One simulated DNS server: the frames that its probe sees, second by second.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use catchment_probe::Feed;
use catchment_probe::frames::{Query, tcp_exchange, udp};
use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::oneshot;

use super::story::{HISTORY_S, Scene, Server};
use super::world::{ANYCASTS, FORGED, SITES, World};

const FLEET_QUERIES_PER_S: f64 = 220.0;
const FLOOD_QUERIES_PER_SERVER_S: u32 = 130;
/// More than real resolvers use, so that an hour of few queries has RTTs for most networks.
const TCP_SHARE: f64 = 0.04;
const NXDOMAIN: u16 = 3;

/// Query types, each as often as it should come up.
const QTYPES: [u16; 20] = [1, 1, 1, 1, 1, 1, 1, 1, 1, 28, 28, 28, 28, 2, 2, 43, 43, 15, 16, 65];
const ZONES: [&str; 14] = [
    "news", "bank", "shop", "mail", "weather", "trains", "tax", "radio", "parcel", "school", "clinic",
    "maps", "jobs", "cinema",
];

/// The resolvers that reach this site in one state of routing.
struct Catchment {
    withdrawn: Option<usize>,
    /// `None` if there are none.
    choice: Option<WeightedIndex<f64>>,
    /// Their share of the fleet's queries.
    share: f64,
}

impl Catchment {
    fn new(world: &World, site: usize, withdrawn: Option<usize>) -> Self {
        let here = |resolver| if world.site_of(resolver, withdrawn) == site { resolver.weight } else { 0.0 };
        let weights: Vec<_> = world.resolvers.iter().map(here).collect();
        let share =
            weights.iter().sum::<f64>() / world.resolvers.iter().map(|resolver| resolver.weight).sum::<f64>();
        Self { withdrawn, choice: WeightedIndex::new(weights).ok(), share }
    }
}

pub struct SimulatedServer {
    world: Arc<World>,
    server: Server,
    feed: Feed,
    catchment: Catchment,
    random: ChaCha8Rng,
}

impl SimulatedServer {
    pub fn new(world: Arc<World>, server: Server, feed: Feed) -> Self {
        let random = ChaCha8Rng::seed_from_u64((server.0 * 100 + server.1) as u64);
        Self { catchment: Catchment::new(&world, server.0, None), world, server, feed, random }
    }

    /// Plays the past from `first_s` as fast as it can, and then the present until the probe stops.
    /// `history` is dropped once the past has been played.
    pub fn run(mut self, story_start_s: u64, first_s: u64, history: oneshot::Sender<()>) {
        let mut history = Some(history);
        self.feed.tick(Duration::from_secs(first_s));
        for second in first_s.. {
            if second >= story_start_s + HISTORY_S {
                drop(history.take());
            }
            let end = Duration::from_secs(second + 1);
            while let Ok(ahead) = (SystemTime::UNIX_EPOCH + end).duration_since(SystemTime::now()) {
                std::thread::sleep(ahead);
            }
            if self.feed.is_stopped() {
                return;
            }
            let scene = Scene::at(second - story_start_s);
            if scene.down == Some(self.server) {
                self.feed.pause();
                continue;
            }
            self.play(Duration::from_secs(second), scene);
            if Scene::at(second + 1 - story_start_s).down != Some(self.server) {
                self.feed.tick(end);
            }
        }
    }

    fn play(&mut self, now: Duration, scene: Scene) {
        let site = self.server.0;
        self.feed.tick(now);
        if scene.drained == Some(self.server) {
            return;
        }
        if self.catchment.withdrawn != scene.withdrawn {
            self.catchment = Catchment::new(&self.world, site, scene.withdrawn);
        }
        let serving =
            SITES[site].servers.len() - usize::from(scene.drained.is_some_and(|drained| drained.0 == site));
        let wave = |period_s: f64| (now.as_secs_f64() / period_s * std::f64::consts::TAU).sin();
        let level = 1.0 + 0.15 * wave(86_400.0) + 0.04 * wave(1_100.0 + 170.0 * site as f64);
        let expected = FLEET_QUERIES_PER_S * level * self.catchment.share / serving as f64;
        for _ in 0..(expected * self.random.random_range(0.7..1.3) + self.random.random::<f64>()) as u32 {
            self.resolve(now);
        }
        if scene.flooded == Some(site) {
            (0..FLOOD_QUERIES_PER_SERVER_S).for_each(|_| self.forge(now));
        }
    }

    fn resolve(&mut self, now: Duration) {
        let Some(choice) = &self.catchment.choice else { return };
        let resolver = &self.world.resolvers[self.random.sample(choice)];
        let (client, rtt) = (resolver.address, self.world.rtt(resolver, self.server.0));
        let ends = self.ends(client);
        // The square makes the first zones the popular ones.
        let zone = ZONES[(self.random.random::<f64>().powi(2) * ZONES.len() as f64) as usize];
        let mistyped = self.random.random_bool(0.08);
        let name = if mistyped {
            format!("{zone}{}.example", self.random.random::<u16>())
        } else {
            format!("www.{zone}.example")
        };
        let mut query = Query::new(&name, *QTYPES.choose(&mut self.random).unwrap_or(&1));
        query.dnssec_ok = self.random.random_bool(0.7);
        let response = if mistyped { query.response(NXDOMAIN) } else { query.referral() };
        if !self.random.random_bool(TCP_SHARE) {
            return self.exchange(now, ends, &query.message(), &response);
        }
        let rtt = rtt.mul_f64(self.random.random_range(1.0..1.06));
        for (after, frame) in tcp_exchange(ends, self.random.random(), rtt, &query.message(), &response) {
            self.feed.frame(now + after, &frame);
        }
    }

    fn forge(&mut self, now: Duration) {
        let (_, _, network) = FORGED[usize::from(self.random.random_bool(0.3))];
        let client = Ipv4Addr::from_bits(network.to_bits() | u32::from(self.random.random::<u16>()));
        let name = format!("{:x}.tickets.example", self.random.random::<u64>());
        let (ends, query) = (self.ends(client.into()), Query::new(&name, 1));
        self.exchange(now, ends, &query.message(), &query.response(NXDOMAIN));
    }

    fn ends(&mut self, client: IpAddr) -> (SocketAddr, SocketAddr) {
        let (_, ipv4, ipv6) = ANYCASTS[usize::from(self.random.random_bool(0.4))];
        let anycast = if client.is_ipv4() { IpAddr::V4(ipv4) } else { IpAddr::V6(ipv6) };
        (SocketAddr::new(client, self.random.random_range(1024..=u16::MAX)), SocketAddr::new(anycast, 53))
    }

    fn exchange(
        &mut self,
        now: Duration,
        (client, anycast): (SocketAddr, SocketAddr),
        query: &[u8],
        response: &[u8],
    ) {
        self.feed.frame(now, &udp(client, anycast, query));
        self.feed.frame(now, &udp(anycast, client, response));
    }
}
