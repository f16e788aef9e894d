//! A small internet, in which each network has a /24 in each country.

use catchment_collector::analysis::Figures;
use catchment_collector::analysis::exchanges::{self, Exchange};
use catchment_collector::enrich::Country;
use catchment_collector::store::Store;

use crate::harness::{Fixture, MIDNIGHT, window};

pub const COUNTRIES: [&str; 8] = ["NL", "DE", "SE", "BR", "US", "JP", "ZA", "AU"];
/// The ASNs are 1 up to this.
pub const NETWORKS: u32 = 60;

/// An ASN, a country, queries and one RTT sample in milliseconds, or 0 for none.
pub type Sent = (u32, &'static str, u64, u32);

pub fn address(asn: u32, country: &str) -> String {
    format!("10.{asn}.{}.1", COUNTRIES.iter().position(|known| *known == country).unwrap())
}

pub async fn world() -> Fixture {
    Fixture::with(|settings| {
        let asns = (1..=NETWORKS).map(|asn| format!("10.{asn}.0.0,10.{asn}.255.255,{asn},Network {asn}\n"));
        let countries = (1..=NETWORKS).flat_map(|asn| {
            COUNTRIES
                .iter()
                .enumerate()
                .map(move |(at, code)| format!("10.{asn}.{at}.0,10.{asn}.{at}.255,{code}\n"))
        });
        std::fs::write(settings.general.asn_db.as_ref().unwrap(), asns.collect::<String>()).unwrap();
        std::fs::write(settings.general.country_db.as_ref().unwrap(), countries.collect::<String>()).unwrap();
    })
    .await
}

impl Fixture {
    pub fn db(&self) -> &Store {
        &self.collector.store
    }

    /// Stores one minute of a location's traffic to `a4`.
    pub async fn answer(&self, minute: i64, location: &str, traffic: &[Sent]) {
        self.answer_at("a4", minute, location, traffic).await;
    }

    pub async fn answer_at(&self, anycast: &str, minute: i64, location: &str, traffic: &[Sent]) {
        let mut window = window(MIDNIGHT + minute * 60);
        for &(asn, country, queries, rtt_ms) in traffic {
            window = window.row(
                &address(asn, country),
                anycast,
                queries,
                (rtt_ms > 0).then_some(rtt_ms).as_slice(),
            );
        }
        self.store(location, &format!("{location}1"), window).await;
    }

    /// Stores exchanges named `IX` and their id. Even ASNs use the route server.
    pub async fn put_exchanges(&self, all: &[(u32, &str, &[u32])]) {
        let exchange = |&(id, country, asns): &(u32, &str, &[u32])| Exchange {
            id,
            name: format!("IX{id}"),
            city: None,
            country: Country::from_code(country),
            members: asns.iter().map(|&asn| (asn, Some(asn % 2 == 0))).collect(),
        };
        exchanges::replace(self.db(), all.iter().map(exchange).collect()).await.unwrap();
    }
}

pub fn figures(queries: u64, rtt_ms: f64, coverage: f64) -> Figures {
    Figures { queries, rtt_weighted_ms: Some(rtt_ms), rtt_coverage: coverage }
}
