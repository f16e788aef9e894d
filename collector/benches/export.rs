//! What export and address lookup cost.
//!
//! With `CATCHMENT_TEST_CLUSTER` set, a minute of a usual fleet goes to that cluster too.
//! `CATCHMENT_ASN_DB` and `CATCHMENT_COUNTRY_DB` name full-size `.mmdb` files to time lookups in.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use catchment_collector::enrich::AddressDatabases;
use catchment_collector::export::{self, ClusterSettings, documents};
use catchment_collector::settings::Settings;
use catchment_collector::store::fleet::{Kind, LocationLink, LocationSecrets};
use catchment_collector::web::Site;
use catchment_collector::{Collector, time};
use catchment_protocol::page::{BootId, Page, ProbeState, ServerPage};
use catchment_protocol::window::{Counts, Row, Rtt, Source, Window};
use maxminddb::{Reader, geoip2};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use reqwest::Method;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

const SERVERS: u32 = 100;
const CLIENTS_PER_SERVER: u32 = 3_000;
const ASNS: u32 = 4_096;
const LOOKUPS: u32 = 2_000_000;
/// The unit of CPU time in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

/// The CPU time of all this process's threads, in which a cluster's work has no part.
fn cpu_seconds() -> Result<f64> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let user_and_system = stat.rsplit_once(") ").context("no process name")?.1.split(' ').skip(11).take(2);
    Ok(user_and_system.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

fn cpu_of(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = cpu_seconds()?;
    work()?;
    Ok(cpu_seconds()? - before)
}

fn address(network: u32, host: u32, is_ipv6: bool) -> IpAddr {
    match is_ipv6 {
        true => {
            Ipv6Addr::from_bits((0x2a00_0000 + u128::from(network)) << 96 | u128::from(host) << 64 | 0x53)
                .into()
        }
        false => Ipv4Addr::from_bits((network + 256) << 16 | host).into(),
    }
}

/// An ASN and a country for each of the fleet's networks.
fn write_database(path: &Path) -> Result<()> {
    let countries = ["US", "DE", "BR", "JP", "IN", "GB", "NL", "ZA", "AU", "CN", "FR"];
    let lines = (0..ASNS).flat_map(|network| {
        [false, true].map(|is_ipv6| {
            let range = format!("{},{}", address(network, 0, is_ipv6), address(network, 0xffff, is_ipv6));
            let country = countries[network as usize % countries.len()];
            format!("{range},{},Example Networks {network} Ltd.\n{range},{country}\n", network + 1)
        })
    });
    Ok(fs::write(path, lines.collect::<String>())?)
}

/// 28% of clients use IPv6, a fifth ask two anycasts, and a tenth have RTT samples.
fn page(server: u32, start: i64, random: &mut ChaCha8Rng) -> Page {
    let anycasts = ["a4", "b4", "c4", "d4", "a6", "b6", "c6", "d6"].map(String::from).into();
    let mut window = Window::<Vec<Row>> { sequence: 1, start, interval_s: 60, anycasts, ..Window::default() };
    for client in 0..CLIENTS_PER_SERVER {
        let is_ipv6 = random.random_bool(0.28);
        let network = (random.random::<f64>().powi(3) * f64::from(ASNS)) as u32;
        let source = Source::Client(address(network, client * 20 + random.random_range(0..20), is_ipv6));
        let first = random.random_range(0..4);
        for step in 0..=u16::from(random.random_bool(0.2)) {
            let mut counts = Counts { queries: 2_000 / random.random_range(1..=2_000), ..Counts::default() };
            if random.random_bool(0.1) {
                (counts.tcp_queries, counts.rtt) = (1, Rtt::sample(random.random_range(1_000..200_000)));
            }
            window.stats.queries.udp4 += counts.queries;
            window.rows.push(Row { source, anycast: (first + step) % 4 + 4 * u16::from(is_ipv6), counts });
        }
    }
    let boot_id = BootId(random.random());
    let probe =
        ProbeState { boot_id, version: "bench".into(), clock_ms: time::now() * 1000, newest_sequence: 1 };
    let server =
        ServerPage { name: format!("ns{server}"), error: None, probe: Some(probe), windows: vec![window] };
    Page { servers: vec![server], cursor: String::new(), more: false }
}

/// Returns the CPU-seconds that storing a minute took.
async fn store_minute(collector: &Collector) -> Result<f64> {
    let link = LocationLink { kind: Kind::Stack, ..LocationLink::default() };
    let location = collector.store.put_location("ams", &link, &LocationSecrets::default()).await?;
    let (mut random, start) = (ChaCha8Rng::seed_from_u64(1), time::floor(time::now(), 60) - 60);
    let pages: Vec<_> = (0..SERVERS).map(|server| page(server, start, &mut random)).collect();
    let before = cpu_seconds()?;
    for page in pages {
        collector.puller.intake().take(&location, page, time::now()).await?;
    }
    Ok(cpu_seconds()? - before)
}

/// From the stored blocks to JSON text, beside serde_json writing the same values.
async fn time_documents(collector: &Collector) -> Result<()> {
    let mut parts = Vec::new();
    for id in collector.store.part_ids(0, i64::MAX).await? {
        parts.extend(collector.store.part(id).await?);
    }
    let sample = documents::of_part(&parts[0].decode()?).documents;
    let values: Vec<Value> =
        sample.iter().map(|one| serde_json::from_slice(&one.json)).collect::<Result<_, _>>()?;
    let own_s = cpu_of(|| {
        for part in parts.iter().cycle().take(3 * parts.len()) {
            black_box(documents::of_part(&part.decode()?));
        }
        Ok(())
    })?;
    let peer_s = cpu_of(|| {
        for _ in 0..3 * parts.len() {
            black_box(serde_json::to_vec(&values)?);
        }
        Ok(())
    })?;
    let rate = (3 * parts.len() * sample.len()) as f64 / own_s;
    let bytes = sample.iter().map(|one| one.json.len()).sum::<usize>() / sample.len();
    println!("blocks to documents      {rate:.0} per CPU-second, {bytes} bytes of JSON each");
    println!(
        "                         {:.2} times the rate of serde_json on ready-made values",
        peer_s / own_s
    );
    Ok(())
}

async fn time_delivery(collector: Arc<Collector>, storing_s: f64) -> Result<()> {
    let documents = f64::from(SERVERS * CLIENTS_PER_SERVER);
    let queued = collector.store.backlog().await?.bytes as f64;
    println!("outbox                   {:.1} bytes per document", queued / documents);
    let (listener, stop) = (Collector::bind(&collector.settings)?, CancellationToken::new());
    let (started, before) = (Instant::now(), cpu_seconds()?);
    let running = tokio::spawn(collector.clone().run(listener, Site::default(), stop.clone()));
    while collector.store.backlog().await?.parts > 0 {
        let problem = export::status(&collector.store).await?.problem;
        ensure!(problem.is_none() || started.elapsed().as_secs() < 300, "export waits: {problem:?}");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    let (wall_s, cpu_s) = (started.elapsed().as_secs_f64(), cpu_seconds()? - before);
    stop.cancel();
    running.await??;
    println!("outbox to cluster        {:.0} documents per CPU-second of the collector", documents / cpu_s);
    println!(
        "window to cluster        {:.0} documents per CPU-second of the collector",
        documents / (cpu_s + storing_s)
    );
    println!("the cluster took         {:.0} documents a second", documents / wall_s);
    Ok(())
}

async fn measure_and_clear(cluster: &ClusterSettings) -> Result<()> {
    let (client, prefix) = (reqwest::Client::builder().no_proxy().build()?, &cluster.index_prefix);
    let ask = async |method, path: String| -> Result<Value> {
        let url = format!("{}/{path}", cluster.urls[0].trim_end_matches('/'));
        Ok(client.request(method, url).send().await?.error_for_status()?.json().await?)
    };
    for step in ["_refresh", "_forcemerge?max_num_segments=1", "_flush", "_refresh"] {
        ask(Method::POST, format!("{prefix}-traffic-*/{step}")).await?;
    }
    let stats = ask(Method::GET, format!("{prefix}-traffic-*/_stats/docs,store")).await?;
    let figure = |group: &str, name: &str| stats["_all"]["primaries"][group][name].as_f64().unwrap_or(0.0);
    let (count, bytes) = (figure("docs", "count"), figure("store", "size_in_bytes"));
    ensure!(count == f64::from(SERVERS * CLIENTS_PER_SERVER), "the cluster has {count} documents");
    println!("the cluster keeps        {:.0} bytes per document, once merged", bytes / count);
    for index in
        ask(Method::GET, format!("{prefix}-*/_alias")).await?.as_object().context("no indices")?.keys()
    {
        ask(Method::DELETE, index.clone()).await?;
    }
    ask(Method::DELETE, format!("_index_template/{prefix}-*")).await.map(drop)
}

/// Forged IPv4 sources, beside the maxminddb crate reading the same two fields.
fn time_lookups(asn_db: &Path, country_db: &Path) -> Result<()> {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let addresses: Vec<IpAddr> = (0..LOOKUPS).map(|_| Ipv4Addr::from_bits(random.random()).into()).collect();
    let before = cpu_seconds()?;
    let databases = AddressDatabases::open(Some(asn_db.into()), Some(country_db.into()))?;
    let loading_s = cpu_seconds()? - before;
    let (mut lookup, mut own, mut peer) = (databases.lookup(), Vec::new(), Vec::new());
    let own_s = cpu_of(|| {
        own.extend(addresses.iter().map(|&address| lookup.network(address)));
        Ok(())
    })?;
    let (asns, countries) = (Reader::open_readfile(asn_db)?, Reader::open_readfile(country_db)?);
    let peer_s = cpu_of(|| {
        for &address in &addresses {
            let asn =
                asns.lookup(address)?.decode::<geoip2::Asn>()?.and_then(|asn| asn.autonomous_system_number);
            let code =
                countries.lookup(address)?.decode_path::<&str>(&maxminddb::path!["country", "iso_code"])?;
            peer.push((asn, code));
        }
        Ok(())
    })?;
    let answers =
        own.iter().map(|network| (network.asn, network.country.as_ref().map(|country| country.code())));
    ensure!(answers.eq(peer), "the two readers disagree");
    let ranges: usize = databases.status().iter().map(|file| file.asn_ranges + file.country_ranges).sum();
    println!("address databases        {ranges} ranges, loaded in {loading_s:.2} CPU-seconds");
    let each_ns = own_s * 1e9 / f64::from(LOOKUPS);
    println!(
        "ASN and country lookup   {each_ns:.0} ns, {:.1} times the rate of the maxminddb crate",
        peer_s / own_s
    );
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let url = env::var("CATCHMENT_TEST_CLUSTER").ok().filter(|url| !url.is_empty());
    let index_prefix = format!("catchment-bench-{:08x}", rand::random::<u32>());
    let cluster = url.map(|url| ClusterSettings { index_prefix, ..ClusterSettings::at(url) });
    let mut settings = Settings::default();
    settings.general.listen.set_port(0);
    settings.general.data = folder.path().join("data");
    write_database(settings.general.asn_db.insert(folder.path().join("networks.csv")))?;
    settings.elasticsearch = cluster.clone().unwrap_or_default();
    let collector = Collector::open(settings).await?;

    let storing_s = store_minute(&collector).await?;
    time_documents(&collector).await?;
    match cluster {
        Some(cluster) => {
            let timed = time_delivery(collector, storing_s).await;
            timed.and(measure_and_clear(&cluster).await)?;
        }
        None => println!("delivery                 skipped: CATCHMENT_TEST_CLUSTER names no cluster"),
    }
    match ["CATCHMENT_ASN_DB", "CATCHMENT_COUNTRY_DB"].map(|name| env::var_os(name).map(PathBuf::from)) {
        [Some(asn_db), Some(country_db)] => time_lookups(&asn_db, &country_db)?,
        _ => println!("lookup                   skipped: set CATCHMENT_ASN_DB and CATCHMENT_COUNTRY_DB"),
    }
    Ok(())
}
