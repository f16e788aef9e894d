//! A collector that has stored twenty minutes of two locations, one of which was withdrawn for three.

use std::path::Path;

use catchment_collector::pull::Schedule;
use catchment_collector::settings::Settings;
use catchment_collector::store::fleet::{Kind, LocationLink, LocationSecrets};
use catchment_collector::web::{Site, sign_in_link};
use catchment_collector::{Collector, time};
use catchment_protocol::page::{BootId, Page, ProbeState, ServerPage};
use catchment_protocol::secret::Secret;
use catchment_protocol::window::{Counts, Row, Rtt, Window};
use tokio_util::sync::CancellationToken;

/// Names as long as real ones, since they decide whether a table fits.
const LOCATIONS: [&str; 2] = ["amsterdam-science-park", "sao-paulo-barueri"];
const NETWORKS: &str = "192.0.2.0,192.0.2.255,64500,Example Broadband and Telephone Company of the Netherlands\n\
                        198.51.100.0,198.51.100.255,4200000001,Example Telecomunicacoes e Servicos de Internet Ltda\n";
const COUNTRIES: &str = "192.0.2.0,192.0.2.255,NL\n198.51.100.0,198.51.100.255,BR\n";

fn window(location: usize, minute: u64, start: i64) -> Window {
    let networks: &[(&str, u32)] = match (location, (8..11).contains(&minute)) {
        (0, false) => &[("192.0.2", 5_000)],
        (0, true) => &[("192.0.2", 5_000), ("198.51.100", 210_000)],
        (_, false) => &[("198.51.100", 10_000)],
        (_, true) => &[],
    };
    let (sequence, start, anycasts) = (minute + 1, start + minute as i64 * 60, vec!["a4".into()]);
    let mut window: Window =
        Window { sequence, start, interval_s: 60, observed_ms: 60_000, anycasts, ..Window::default() };
    for &(network, rtt_us) in networks {
        for host in 1..=30 {
            let counts = Counts { queries: 123_456, rtt: Rtt::sample(rtt_us), ..Counts::default() };
            window.stats.queries.udp4 += counts.queries;
            window.distinct_clients += 1;
            window.rows.push(Row {
                source: format!("{network}.{host}").parse().unwrap(),
                anycast: 0,
                counts,
            });
        }
    }
    window
}

/// Runs it in `folder`, and gives the link that signs in.
pub async fn serve(folder: &Path) -> String {
    let file = |name: &str, text: &str| {
        std::fs::write(folder.join(name), text).unwrap();
        Some(folder.join(name))
    };
    let mut settings = Settings::default();
    settings.general.data = folder.join("data");
    settings.general.listen.set_port(0);
    settings.general.asn_db = file("asn.csv", NETWORKS);
    settings.general.country_db = file("country.csv", COUNTRIES);
    let listener = Collector::bind(&settings).unwrap();
    let collector = Collector::open(settings).await.unwrap();
    collector.store.save_schedule(&Schedule { running: false, ..Schedule::default() }).await.unwrap();

    let start = time::floor(time::now(), 60) - 20 * 60;
    for (position, name) in LOCATIONS.into_iter().enumerate() {
        let link = LocationLink { kind: Kind::Stack, ..LocationLink::default() };
        let location = collector.store.put_location(name, &link, &LocationSecrets::default()).await.unwrap();
        let (boot_id, clock_ms) = (BootId([position as u8 + 1; 16]), time::now() * 1_000);
        let probe = Some(ProbeState { boot_id, version: "test".into(), clock_ms, newest_sequence: 20 });
        let windows = (0..20).map(|minute| window(position, minute, start)).collect();
        let servers = vec![ServerPage { name: "ns1".into(), error: None, probe, windows }];
        let page = Page { servers, cursor: String::new(), more: false };
        assert_eq!(collector.puller.intake().take(&location, page, time::now()).await.unwrap().windows, 20);
    }
    let token = Secret::random();
    let link = sign_in_link(&listener.url(), &token);
    let site = Site { administrator_tokens: vec![token], ..Site::default() };
    tokio::spawn(collector.run(listener, site, CancellationToken::new()));
    link
}
