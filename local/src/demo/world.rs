//! The simulated Internet: its countries, networks and resolvers, and where routing takes them.
//!
//! AS numbers are private ones, and addresses come from the ranges for benchmarks, documentation and
//! carrier-grade NAT.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Degrees north and east.
pub type Position = (f64, f64);

pub struct Site {
    pub name: &'static str,
    pub servers: &'static [&'static str],
    position: Position,
}

pub const AMSTERDAM: usize = 0;
pub const ASHBURN: usize = 1;
pub const SINGAPORE: usize = 2;

pub const SITES: [Site; 3] = [
    Site { name: "amsterdam", servers: &["ams1", "ams2", "ams3"], position: (52.4, 4.9) },
    Site { name: "ashburn", servers: &["iad1"], position: (39.0, -77.5) },
    Site { name: "singapore", servers: &["sin1"], position: (1.3, 103.8) },
];

pub const ANYCASTS: [(&str, Ipv4Addr, Ipv6Addr); 2] = [
    ("a", Ipv4Addr::new(203, 0, 113, 1), Ipv6Addr::new(0x2001, 0xdb8, 0x53, 0, 0, 0, 0, 1)),
    ("b", Ipv4Addr::new(203, 0, 113, 2), Ipv6Addr::new(0x2001, 0xdb8, 0x53, 0, 0, 0, 0, 2)),
];

/// Each country's code, the middle of its population, and its weight in the traffic.
#[rustfmt::skip]
const COUNTRIES: [(&str, Position, u32); 42] = [
    ("NL", (52.1, 5.3), 90), ("DE", (50.8, 9.7), 70), ("GB", (52.5, -1.5), 45), ("FR", (47.5, 2.6), 40),
    ("BE", (50.9, 4.5), 20), ("ES", (40.0, -3.5), 18), ("IT", (43.5, 11.8), 20), ("PL", (51.7, 19.3), 16),
    ("SE", (59.0, 16.0), 14), ("NO", (60.5, 9.5), 7), ("FI", (61.3, 25.0), 7), ("CH", (47.0, 8.1), 10),
    ("CZ", (49.9, 15.3), 8), ("RO", (45.4, 25.4), 7), ("UA", (49.2, 31.4), 7), ("TR", (39.7, 32.0), 9),
    ("PT", (39.7, -8.6), 5), ("IE", (53.2, -7.2), 10), ("US", (38.0, -88.0), 95), ("CA", (45.0, -79.0), 16),
    ("MX", (20.0, -100.0), 9), ("BR", (-22.5, -46.0), 32), ("AR", (-34.0, -60.0), 9), ("CL", (-33.5, -70.7), 6),
    ("CO", (5.0, -74.5), 6), ("PE", (-11.5, -76.5), 3), ("ZA", (-27.0, 27.5), 10), ("NG", (7.5, 5.5), 5),
    ("KE", (-1.0, 36.7), 4), ("EG", (30.0, 31.2), 5), ("MA", (33.5, -7.0), 4), ("AE", (25.0, 55.2), 5),
    ("IN", (21.0, 78.5), 24), ("SG", (1.3, 103.8), 18), ("ID", (-6.5, 108.0), 14), ("JP", (35.6, 138.5), 22),
    ("KR", (37.0, 127.3), 9), ("CN", (31.5, 115.0), 14), ("VN", (16.0, 106.5), 6), ("TH", (14.0, 100.7), 6),
    ("AU", (-34.0, 149.0), 14), ("NZ", (-38.5, 175.0), 4),
];

const TRADES: [&str; 5] = ["Broadband", "Mobile", "Hosting", "Cable", "Research"];
const FIRST_ASN: u32 = 64_600;
const WORLDWIDE_ASN: u32 = 64_512;
const RESOLVERS_PER_NETWORK: u8 = 8;

/// The networks whose addresses the flood forges: an ASN, its country and a /16.
pub const FORGED: [(u32, &str, Ipv4Addr); 2] =
    [(65_001, "RO", Ipv4Addr::new(100, 64, 0, 0)), (65_002, "TR", Ipv4Addr::new(100, 65, 0, 0))];

/// The address in whose name the reflection asks. It is in the first network, and no resolver has it.
pub const VICTIM: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 80);

/// An AS in one country, with a /24 and a /48.
pub struct Network {
    pub asn: u32,
    pub country: &'static str,
    name: String,
    pub position: Position,
    pub weight: f64,
    /// Where routing takes it whatever the distance.
    stray_site: Option<usize>,
    /// Its resolvers keep asking for a domain that is gone.
    pub is_forgetful: bool,
}

pub struct Resolver {
    pub address: IpAddr,
    pub network: usize,
    pub weight: f64,
    access_delay: Duration,
}

pub struct World {
    pub networks: Vec<Network>,
    pub resolvers: Vec<Resolver>,
}

impl World {
    pub fn new() -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(53);
        let mut networks = Vec::new();
        for (country, position, weight) in COUNTRIES {
            let trades = &TRADES[..(weight as usize / 8 + 1).min(TRADES.len())];
            let ranks: f64 = (1..=trades.len()).map(|rank| 1.0 / rank as f64).sum();
            for (rank, trade) in (1..).zip(trades) {
                networks.push(Network {
                    asn: FIRST_ASN + networks.len() as u32,
                    country,
                    name: format!("Simulated {country} {trade}"),
                    position,
                    weight: f64::from(weight) / f64::from(rank) / ranks,
                    // The badly routed network.
                    stray_site: (country == "DE" && *trade == "Mobile").then_some(SINGAPORE),
                    is_forgetful: country == "US" && *trade == "Broadband",
                });
            }
        }
        for (country, position, _) in COUNTRIES.into_iter().filter(|country| country.2 >= 14) {
            let name = "Simulated Worldwide Resolver".into();
            networks.push(Network {
                asn: WORLDWIDE_ASN,
                country,
                name,
                position,
                weight: 2.5,
                stray_site: Some(ASHBURN),
                is_forgetful: false,
            });
        }
        let mut resolvers = Vec::new();
        for (number, network) in networks.iter().enumerate() {
            for host in 1..=RESOLVERS_PER_NETWORK {
                resolvers.push(Resolver {
                    address: if host % 3 == 2 {
                        ipv6(number, host.into()).into()
                    } else {
                        ipv4(number, host).into()
                    },
                    network: number,
                    weight: network.weight / f64::from(host),
                    access_delay: Duration::from_micros(random.random_range(1_000..9_000)),
                });
            }
        }
        Self { networks, resolvers }
    }

    /// The site that answers a resolver while one site may be withdrawn.
    pub fn site_of(&self, resolver: &Resolver, withdrawn: Option<usize>) -> usize {
        let network = &self.networks[resolver.network];
        let announcing = (0..SITES.len()).filter(|&site| Some(site) != withdrawn);
        let cost = |&site: &usize| {
            (Some(site) != network.stray_site, distance_km(network.position, SITES[site].position) as u32)
        };
        announcing.min_by_key(cost).unwrap_or(AMSTERDAM)
    }

    /// Light covers 100 km of fibre and back in a millisecond, and fibre is half as long again as the way.
    pub fn rtt(&self, resolver: &Resolver, site: usize) -> Duration {
        let distance_km = distance_km(self.networks[resolver.network].position, SITES[site].position);
        resolver.access_delay + Duration::from_secs_f64(distance_km * 1.5 / 100_000.0)
    }

    /// The ASN and the country database, as CSV.
    pub fn databases(&self) -> [String; 2] {
        let [mut asns, mut countries] = [String::new(), String::new()];
        let mut add = |first: IpAddr, last: IpAddr, asn: u32, name: &str, country: &str| {
            let _ = writeln!(asns, "{first},{last},{asn},{name}");
            let _ = writeln!(countries, "{first},{last},{country}");
        };
        for (number, Network { asn, name, country, .. }) in self.networks.iter().enumerate() {
            add(ipv4(number, 0).into(), ipv4(number, u8::MAX).into(), *asn, name, country);
            add(ipv6(number, 0).into(), ipv6(number, u128::MAX >> 48).into(), *asn, name, country);
        }
        for (asn, country, first) in FORGED {
            let last = Ipv4Addr::from_bits(first.to_bits() | 0xffff);
            add(first.into(), last.into(), asn, &format!("Simulated {country} Dial-up"), country);
        }
        [asns, countries]
    }
}

fn ipv4(network: usize, host: u8) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, host).to_bits() + ((network as u32) << 8))
}

fn ipv6(network: usize, host: u128) -> Ipv6Addr {
    Ipv6Addr::from_bits(Ipv6Addr::new(0x2001, 0xdb8, 0x1000 + network as u16, 0, 0, 0, 0, 0).to_bits() | host)
}

pub fn distance_km(from: Position, to: Position) -> f64 {
    let (from_north, to_north) = (from.0.to_radians(), to.0.to_radians());
    let cosine = from_north.sin() * to_north.sin()
        + from_north.cos() * to_north.cos() * (from.1 - to.1).to_radians().cos();
    6_371.0 * cosine.min(1.0).acos()
}
