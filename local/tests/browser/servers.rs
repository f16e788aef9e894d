//! A collector, probes and middlewares in this process, on loopback.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use catchment_collector::Collector;
use catchment_collector::pull::Schedule;
use catchment_collector::settings::Settings;
use catchment_collector::time;
use catchment_collector::web::Site;
use catchment_middleware::Middleware;
use catchment_probe::frames::{Query, udp};
use catchment_probe::{Config, Feed, Probe};
use catchment_protocol::tls::ensure_fingerprint;
use catchment_protocol::zone::Zones;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use url::Url;

pub struct Servers {
    pub runtime: Runtime,
    pub collector: Arc<Collector>,
    pub url: Url,
    folder: TempDir,
}

/// A probe or a middleware, with a certificate that it made and a token of its own.
pub struct Server {
    pub url: Url,
    pub fingerprint: String,
    pub token: String,
    pub stop: CancellationToken,
}

impl Servers {
    /// A collector with nothing in it, whose collection is stopped.
    pub fn start() -> Self {
        Self::with_networks(None)
    }

    /// The same, with this text as its database of ASNs.
    pub fn with_networks(networks: Option<&str>) -> Self {
        let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let mut settings = Settings::default();
        settings.general.data = folder.path().join("collector");
        settings.general.listen.set_port(0);
        settings.general.asn_db = networks.map(|text| {
            std::fs::write(folder.path().join("asn.csv"), text).unwrap();
            folder.path().join("asn.csv")
        });
        let listener = Collector::bind(&settings).unwrap();
        let collector = runtime.block_on(Collector::open(settings)).unwrap();
        let stopped = Schedule { running: false, frequency_s: 1, timeout_s: 60, ..Schedule::default() };
        runtime.block_on(collector.store.save_schedule(&stopped)).unwrap();
        let url = listener.url();
        runtime.spawn(collector.clone().run(listener, Site::default(), CancellationToken::new()));
        Self { runtime, collector, url, folder }
    }

    pub fn probe(&self, name: &str) -> (Server, Feed) {
        self.probe_of(name, Zones::default())
    }

    pub fn probe_of(&self, name: &str, zones: Zones) -> (Server, Feed) {
        let (mut config, token) = (Config::default(), format!("the-token-of-{name}"));
        config.settings.name = Some(name.into());
        config.settings.zones = zones;
        config.settings.listen.set_port(0);
        config.settings.state = Some(self.folder.path().join(name));
        config.tls.on_loopback = true;
        config.user.tokens = vec![token.as_str().into()];
        let fingerprint =
            ensure_fingerprint(&config.tls, config.settings.state.as_deref()).unwrap().to_string();
        let (probe, feed) = Probe::fed(config).unwrap();
        let server = Server { url: probe.url(), fingerprint, token, stop: CancellationToken::new() };
        self.runtime.spawn(probe.serve(server.stop.clone()));
        (server, feed)
    }

    /// The PEM file of a probe's certificate.
    pub fn certificate(&self, probe: &str) -> PathBuf {
        self.folder.path().join(probe).join("certificate.pem")
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// One that lists no probes.
    pub fn middleware(&self) -> Server {
        let (mut settings, token) =
            (catchment_middleware::Settings::default(), "the-token-of-the-middleware");
        settings.settings.listen.set_port(0);
        settings.settings.state = Some(self.folder.path().join("middleware"));
        settings.settings.timeout = 30.0;
        settings.tls.on_loopback = true;
        settings.user.tokens = vec![token.into()];
        let middleware = Middleware::bind(&settings).unwrap();
        let fingerprint = middleware.fingerprint().unwrap().to_string();
        let server = Server {
            url: middleware.url(),
            fingerprint,
            token: token.into(),
            stop: CancellationToken::new(),
        };
        self.runtime.spawn(middleware.serve(server.stop.clone()));
        server
    }
}

/// Has a probe see this many queries for `name` at `anycast`, five minutes ago.
pub fn ask(feed: &mut Feed, anycast: &str, name: &str, queries: u64) {
    let anycast: IpAddr = anycast.parse().unwrap();
    let client = if anycast.is_ipv4() { "198.51.100.7:5353" } else { "[2001:db8:7::7]:5353" };
    let frame = udp(client.parse().unwrap(), SocketAddr::new(anycast, 53), &Query::new(name, 1).message());
    let then = Duration::from_secs(time::now().unsigned_abs() - 300);
    (0..queries).for_each(|_| feed.frame(then, &frame));
}
