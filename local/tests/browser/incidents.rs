//! The questions of an incident, answered by clicking, from the packets that real probes saw.

use std::net::SocketAddr;
use std::time::Duration;

use catchment_collector::access::{Role, put_user};
use catchment_collector::fleet::{self, Description, Edit, Missing};
use catchment_collector::pull::Schedule;
use catchment_collector::query::{self, Question};
use catchment_collector::time;
use catchment_probe::Feed;
use catchment_probe::frames::{Query, udp};
use catchment_protocol::zone::Zones;
use catchment_testkit::wait_until;

use crate::operator::PASSWORD;
use crate::servers::{Server, Servers};
use crate::webdriver::Browser;

const NETWORKS: &str =
    "198.51.100.0,198.51.100.255,64501,Ordinary\n203.0.113.0,203.0.113.255,64502,Forgetful\n";
const QUERIES: u64 = 5_700;

/// Each minute has more queries than samples, and every kind of trouble.
fn play(mut feed: Feed) {
    let (server, start): (SocketAddr, _) =
        ("192.0.2.53:53".parse().unwrap(), time::floor(time::now(), 60) as u64 - 600);
    let mut frames = Vec::new();
    for number in 0..QUERIES {
        let (client, name, rcode, padding, wait_us) = match number % 57 {
            0..40 => (
                format!("198.51.100.{}", 1 + number % 20),
                format!("www.d{}.co.example", number % 7),
                0,
                0,
                80,
            ),
            40..49 => {
                (format!("203.0.113.{}", 1 + number % 5), format!("x{number}.victim.co.example"), 3, 0, 80)
            }
            49 => ("198.51.100.1".into(), "typo.example".into(), 3, 0, 80),
            50..53 => ("198.51.100.2".into(), "www.shop.test".into(), 2, 0, 80),
            53..56 => ("198.51.100.80".into(), "big.example".into(), 0, 1_000, 80),
            _ => ("198.51.100.3".into(), "www.tardy.example".into(), 0, 0, 1_500_000),
        };
        let (client, mut query) = (SocketAddr::new(client.parse().unwrap(), 5_353), Query::new(&name, 1));
        query.id = number as u16;
        let mut response = if rcode == 0 { query.referral() } else { query.response(rcode) };
        response.resize(response.len() + padding, 0);
        let at = Duration::from_secs(start) + Duration::from_millis(number * 30);
        frames.push((at, udp(client, server, &query.message())));
        frames.push((at + Duration::from_micros(wait_us), udp(server, client, &response)));
    }
    frames.sort();
    frames.iter().for_each(|(at, frame)| feed.frame(*at, frame));
}

/// An administrator's browser on the overview of a collector that has pulled all that.
fn watching(zones: &[&str]) -> Option<(Browser, Servers)> {
    let servers = Servers::with_networks(Some(NETWORKS));
    let browser = Browser::start(servers.url.clone())?;
    let (Server { url, fingerprint, token, .. }, feed) =
        servers.probe_of("ns1", Zones::parse(zones).unwrap());
    play(feed);
    let file = format!("[locations.gru]\nurl = '{url}'\nfingerprint = '{fingerprint}'\ntoken = '{token}'\n");
    let edit = Edit::Apply(Description::from_toml(file.as_bytes(), "fleet.toml").unwrap(), Missing::Retire);
    let store = &servers.collector.store;
    servers.runtime.block_on(async {
        fleet::save(store, &edit, "tester").await.unwrap();
        put_user(store, "tester", "ops", Some(Role::Administrator), Some(&PASSWORD.into())).await.unwrap();
        store.save_schedule(&Schedule { frequency_s: 1, ..Schedule::default() }).await.unwrap();
    });
    wait_until("the traffic is stored", || {
        let total =
            servers.runtime.block_on(query::traffic(store, &Question::default())).unwrap().rows.pop()?;
        (total.queries == QUERIES).then_some(())
    });
    browser.visit("/");
    browser.fill("name", "ops");
    browser.fill("password", PASSWORD);
    browser.follow("main button");
    Some((browser, servers))
}

fn first_row(browser: &Browser, table: &str) -> Vec<String> {
    browser.texts(&format!("#{table} tbody tr:first-child td"))
}

#[test]
fn two_clicks_tell_who_causes_the_nxdomains_and_for_which_domain() {
    let Some((browser, _servers)) = watching(&["example", "co.example", "test"]) else { return };
    browser.inspect("answers");
    browser.follow("#rcodes a[href*='NXDOMAIN']");
    assert_eq!(first_row(&browser, "networks"), ["AS64502 Forgetful", "900", "90.0%"]);
    browser.expect("#samples", "NXDOMAIN");
    browser.inspect("nxdomain");
    browser.follow("#networks tbody a");
    assert_eq!(browser.texts("#domains tbody td:first-child"), ["victim.co.example."]);
    browser.expect("#domains", "Estimated from");
    browser.inspect("nxdomain-network");
    browser.follow("#domains tbody a");
    browser.expect("h1", "victim.co.example.");
    browser.inspect("domain");

    browser.visit("/");
    assert_eq!(first_row(&browser, "sent")[0], "198.51.100.0/24");
    browser.follow("#sent tbody a");
    assert_eq!(first_row(&browser, "sent")[0], "198.51.100.80");
    browser.follow("#sent tbody a");
    assert_eq!(browser.texts("#domains tbody td:first-child"), ["big.example."]);
    browser.inspect("victim");

    browser.visit("/");
    browser.follow("#answers a[href*='response_time']");
    assert_eq!(browser.texts("#domains tbody td:first-child"), ["tardy.example."]);
    browser.inspect("slow");

    browser.follow("#sections a[href^='/zones']");
    assert_eq!(browser.texts("#failing tbody td:first-child"), ["test."]);
    browser.inspect("zones");
    browser.follow("#failing tbody a");
    assert_eq!(first_row(&browser, "rcodes"), ["SERVFAIL", "300", "100%"]);
    browser.inspect("zone");
    browser.visit("/zones/report");
    browser.expect("#activity", "co.example.");
    browser.inspect("zone-report");
}

#[test]
fn without_zones_the_samples_suggest_some_for_the_fleets_form() {
    let Some((browser, _servers)) = watching(&[]) else { return };
    browser.follow("#sections a[href^='/zones']");
    assert_eq!(browser.texts("#suggested tbody td:first-child"), ["co.example.", "example."]);
    browser.inspect("no-zones");
    browser.follow("#no-zones a.primary");
    assert_eq!(browser.evaluate("document.querySelector('textarea').value"), "co.example.\nexample.");
}
