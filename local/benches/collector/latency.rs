//! How soon after its window has ended a real packet shows in the API, through a live probe and a
//! middleware, while the rest of a usual fleet delivers its minute at the same moment.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, SystemTime};

use catchment_collector::time::{self, MINUTE_S};
use catchment_middleware::{Middleware, Settings};
use catchment_probe::frames::Query;
use catchment_probe::{Config, Probe};
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::secret::Secret;
use catchment_protocol::simple::ProbeEntry;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::fleet::{Fleet, Shape};
use crate::service::{Service, scratch};

const INTERVAL_S: i64 = 5;
const ROUNDS: u64 = 8;

pub async fn run() -> anyhow::Result<()> {
    let (server, token) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?, Secret::random());
    let mut config = Config::embedded("live", Anycasts::default(), token.clone());
    config.settings.interface = vec!["lo".into()];
    config.settings.dns_ports = vec![server.local_addr()?.port()];
    config.settings.interval_s = INTERVAL_S as u32;
    let probe = match Probe::live(config) {
        Ok(probe) => probe,
        Err(error) => {
            println!("\nSkipped the time to the API: {error:#}");
            return Ok(());
        }
    };
    let mut settings = Settings::default();
    settings.settings.listen.set_port(0);
    let entry = ProbeEntry { url: Some(probe.url().into()), token: Some(token), ..ProbeEntry::default() };
    settings.probes.insert("live".into(), entry);
    let (middleware, folder) = (Middleware::bind(&settings)?, scratch()?);
    let fleet =
        Fleet::start(Shape { locations: 15, servers: 100, flooded: false, answers: true }, folder.path())?;
    let description =
        format!("{}[locations.live]\nkind = 'stack'\nurl = '{}'", fleet.description, middleware.url());
    let stop = CancellationToken::new();
    tokio::spawn(probe.serve(stop.clone()));
    tokio::spawn(middleware.serve(stop.clone()));
    let service = Service::start(folder.path(), &description).await?;

    let (client, mut delays_s) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?, Vec::new());
    let first = time::floor(time::now(), MINUTE_S);
    for round in 1..=ROUNDS {
        let minute = block_in_place(|| fleet.prepare(first + round as i64 * MINUTE_S, round));
        client.send_to(&Query::new("www.example", 1).message(), server.local_addr()?)?;
        let window_end =
            SystemTime::UNIX_EPOCH + Duration::from_secs(time::ceil(time::now() + 1, INTERVAL_S) as u64);
        sleep(window_end.duration_since(SystemTime::now()).unwrap_or_default()).await;
        fleet.release(&minute);
        while service.queries("location=live").await? < round {
            anyhow::ensure!(window_end.elapsed()? < Duration::from_secs(60), "the packet never showed");
            sleep(Duration::from_millis(100)).await;
        }
        delays_s.push(window_end.elapsed()?.as_secs_f64());
    }
    stop.cancel();
    delays_s.sort_by(f64::total_cmp);
    let (median_s, longest_s) = (delays_s[delays_s.len() / 2], delays_s[delays_s.len() - 1]);
    println!(
        "\nFrom the end of a window to the API: median {median_s:.1} s, at most {longest_s:.1} s, of {ROUNDS}."
    );
    Ok(())
}
