//! What the simulated resolvers ask, and what the servers answer.

use std::time::Duration;

use catchment_probe::frames::Query;
use rand::Rng;
use rand::seq::IndexedRandom;

/// Each zone with its share of the queries. The rest are for names that the servers do not serve.
pub const ZONES: [(&str, f64); 4] =
    [("example", 0.70), ("co.example", 0.19), (SMALL_ZONE, 0.06), ("2.0.192.in-addr.arpa", 0.03)];
/// The zone that fails at one site for a while.
const SMALL_ZONE: &str = "test";

const DOMAINS: [&str; 14] = [
    "news", "bank", "shop", "mail", "weather", "trains", "tax", "radio", "parcel", "school", "clinic",
    "maps", "jobs", "cinema",
];
const HOSTS: [&str; 6] = ["www", "www", "www", "mail", "api", "cdn"];
const STRAY_NAMES: [&str; 3] = ["wpad.corp.invalid", "printer.home.arpa", "db.office.internal"];
/// Query types, each as often as it should come up.
const QTYPES: [u16; 20] = [1, 1, 1, 1, 1, 1, 1, 1, 1, 28, 28, 28, 28, 2, 2, 43, 43, 15, 16, 65];
const A: u16 = 1;
const PTR: u16 = 12;
const SRV: u16 = 33;
const ANY: u16 = 255;

const NOERROR: u16 = 0;
const SERVFAIL: u16 = 2;
const NXDOMAIN: u16 = 3;
const REFUSED: u16 = 5;

const CLIENT_SUBNET: u16 = 8;
const COOKIE: u16 = 10;
const PADDING: u16 = 12;
const EXTENDED_ERROR: u16 = 15;
/// "Not ready", in RFC 8914.
const NOT_READY: u16 = 14;

/// One query and what became of it.
pub struct Lookup {
    pub query: Vec<u8>,
    /// `None` if the server dropped it.
    pub response: Option<Vec<u8>>,
    pub response_time: Duration,
}

impl Lookup {
    /// A real resolver's. With `is_zone_broken`, the server has failed to load one zone.
    pub fn usual(random: &mut impl Rng, is_zone_broken: bool) -> Self {
        let mut left = random.random::<f64>();
        let zone = ZONES.into_iter().find(|(_, share)| {
            left -= share;
            left < 0.0
        });
        let zone = zone.map(|(name, _)| name);
        // The square makes the first domains the popular ones.
        let domain = DOMAINS[(random.random::<f64>().powi(2) * DOMAINS.len() as f64) as usize];
        let qtype = *QTYPES.choose(random).unwrap_or(&A);
        let (name, qtype, rcode) = match zone {
            None => ((*STRAY_NAMES.choose(random).unwrap_or(&"")).to_owned(), qtype, REFUSED),
            Some(zone) if zone.ends_with("arpa") => {
                (format!("{}.{zone}", random.random_range(1..40)), PTR, NOERROR)
            }
            Some(zone) if random.random_bool(0.03) => {
                (format!("{domain}{}.{zone}", random.random::<u16>()), qtype, NXDOMAIN)
            }
            Some(zone) => {
                (format!("{}.{domain}.{zone}", HOSTS.choose(random).unwrap_or(&"")), qtype, NOERROR)
            }
        };
        let rcode = if is_zone_broken && zone == Some(SMALL_ZONE) { SERVFAIL } else { rcode };
        let is_signed = random.random_bool(0.7);
        let mut lookup = Self::answered(random, &name, qtype, is_signed, rcode);
        if random.random_bool(0.25) {
            lookup.query = with_option(lookup.query, COOKIE, &random.random::<[u8; 8]>());
        } else if random.random_bool(0.1) {
            lookup.query = with_option(lookup.query, CLIENT_SUBNET, &[0, 1, 24, 0, 192, 0, 2]);
        }
        lookup
    }

    /// From a resolver that does not remember that a domain is gone.
    pub fn repeated(random: &mut impl Rng) -> Self {
        let name = format!("_ldap._tcp.dc{}.old-office.co.example", random.random_range(1..5));
        Self::answered(random, &name, SRV, false, NXDOMAIN)
    }

    /// For a random name.
    pub fn flooding(random: &mut impl Rng) -> Self {
        let name = format!("{:x}.tickets.example", random.random::<u64>());
        Self::answered(random, &name, A, false, NXDOMAIN)
    }

    /// For the largest answer, in a victim's name. Rate limiting truncates some and drops others.
    pub fn reflected(random: &mut impl Rng) -> Self {
        let query = question(random, "example", ANY, true);
        let response = match random.random_range(0..4) {
            0 => None,
            1 => Some(truncated(query.response(NOERROR))),
            _ => Some(with_option(query.response(NOERROR), PADDING, &[0; 1_150])),
        };
        Self { query: query.message(), response, response_time: response_time(random) }
    }

    fn answered(random: &mut impl Rng, name: &str, qtype: u16, is_signed: bool, rcode: u16) -> Self {
        let query = question(random, name, qtype, is_signed);
        // Padding stands in for the records of a real answer.
        let mut filled = |message, plain: usize, signatures: usize| {
            let bytes = random.random_range(plain..2 * plain) + usize::from(is_signed) * signatures;
            with_option(message, PADDING, &vec![0; bytes])
        };
        let response = match rcode {
            NOERROR => filled(query.referral(), 60, 210),
            NXDOMAIN => filled(query.response(rcode), 40, 560),
            SERVFAIL => with_option(query.response(rcode), EXTENDED_ERROR, &NOT_READY.to_be_bytes()),
            _ => query.response(rcode),
        };
        Self { query: query.message(), response: Some(response), response_time: response_time(random) }
    }
}

fn question<'a>(random: &mut impl Rng, name: &'a str, qtype: u16, is_signed: bool) -> Query<'a> {
    let mut query = Query::new(name, qtype);
    (query.id, query.dnssec_ok) = (random.random(), is_signed);
    query
}

/// Mostly near 60 µs, with a long tail.
fn response_time(random: &mut impl Rng) -> Duration {
    Duration::from_secs_f64(40e-6 / random.random_range(0.001..1.0f64).powf(0.6))
}

/// `message` ends with an OPT record that has no options yet.
fn with_option(mut message: Vec<u8>, code: u16, value: &[u8]) -> Vec<u8> {
    let len = value.len() as u16;
    message.truncate(message.len() - 2);
    message.extend([4 + len, code, len].map(u16::to_be_bytes).as_flattened());
    message.extend(value);
    message
}

fn truncated(mut message: Vec<u8>) -> Vec<u8> {
    message[2] |= 0x02;
    message
}
