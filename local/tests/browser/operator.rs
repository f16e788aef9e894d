//! An administrator's browser, signed in to a collector that has something of everything.

use catchment_collector::access::{Role, create_token, put_user};
use catchment_collector::alert::{self, AlertSettings, Kind, ReceiverKind, ReceiverSettings, Severity};
use catchment_collector::analysis::exchanges::{self, Import};
use catchment_collector::export::{self, ClusterSettings};
use catchment_collector::fleet::{self, Description, Edit, Missing};
use catchment_probe::Feed;

use crate::servers::{Server, Servers};
use crate::stored::Stored;
use crate::webdriver::Browser;

pub const PASSWORD: &str = "a long password for a test";

pub struct Operator {
    pub browser: Browser,
    pub middleware: Server,
    pub servers: Servers,
    _feeds: [Feed; 2],
}

impl Operator {
    /// Collection is stopped, so the address of `p2` is never tried.
    pub fn with_full_fleet() -> Option<Self> {
        let servers = Servers::start();
        let browser = Browser::start(servers.url.clone())?;
        let (middleware, (p1, p1_feed), (ns1, ns1_feed)) =
            (servers.middleware(), servers.probe("p1"), servers.probe("ns1"));
        let trust =
            |server: &Server| format!("fingerprint = '{}'\ntoken = '{}'", server.fingerprint, server.token);
        let file = [
            "anycast.a = { ipv4 = '192.0.2.53', ipv6 = '2001:db8::53' }".into(),
            "anycast.b.ipv4 = '198.51.100.53'".into(),
            format!("[locations.ams]\nurl = '{}'\n{}", middleware.url, trust(&middleware)),
            format!("[locations.ams.probes.p1]\nurl = '{}'\n{}", p1.url, trust(&p1)),
            format!("[locations.ams.probes.p2]\nipv4 = '192.0.2.12'\nipv6 = '2001:db8::12'\n{}", trust(&p1)),
            format!("[locations.gru]\nipv4 = '127.0.0.1'\nport = {}\n{}", ns1.url.port()?, trust(&ns1)),
            "anycasts = ['a']".into(),
        ];
        let operator = Self { browser, middleware, servers, _feeds: [p1_feed, ns1_feed] };
        operator.apply(&file.join("\n"));
        operator.servers.runtime.block_on(operator.fill_the_rest(&p1)).unwrap();
        operator.browser.visit("/fleet");
        operator.sign_in();
        Some(operator)
    }

    async fn fill_the_rest(&self, stand_in: &Server) -> catchment_collector::Result<()> {
        let store = &self.servers.collector.store;
        put_user(store, "tester", "ops", Some(Role::Administrator), Some(&PASSWORD.into())).await?;
        put_user(store, "tester", "guest", Some(Role::ReadOnly), Some(&PASSWORD.into())).await?;
        create_token(store, "tester", "a-token-with-a-rather-long-name-for-prometheus", Role::ReadOnly)
            .await?;
        // The collector's own API stands in for a cluster that refuses the login.
        let cluster = ClusterSettings::at(format!("{}api/", self.servers.url));
        let login =
            ClusterSettings { username: Some("ann".into()), password: Some("hunter2".into()), ..cluster };
        export::configure(store, &login).await?;
        let mut rules = AlertSettings::default();
        (rules.disabled, rules.surge_factor) = (vec![Kind::TrafficDrop], 3.125);
        alert::configure(store, &rules).await?;
        let receiver = ReceiverSettings {
            kind: ReceiverKind::Alertmanager,
            url: Some(stand_in.url.as_str().into()),
            token: Some("hunter2".into()),
            fingerprint: stand_in.fingerprint.parse().ok(),
            insecure_plain_http: false,
            min_severity: Severity::Critical,
        };
        alert::put_receiver(store, "on-call", receiver).await?;
        let mut import = Import::default();
        import.add_file("list", &b"1,64500,One\n2,64501,Two"[..])?;
        exchanges::load(store, import).await?;
        exchanges::set_peers(store, &[64_500, 64_501]).await
    }

    /// From the sign-in page.
    pub fn sign_in(&self) {
        self.browser.fill("name", "ops");
        self.browser.fill("password", PASSWORD);
        self.browser.follow("main button.primary");
    }

    /// As somebody else would, beside what is stored.
    pub fn apply(&self, file: &str) {
        let edit = Edit::Apply(Description::from_toml(file.as_bytes(), "fleet.toml").unwrap(), Missing::Keep);
        self.servers.runtime.block_on(fleet::save(&self.servers.collector.store, &edit, "tester")).unwrap();
    }

    pub fn stored(&self) -> Stored {
        self.servers.runtime.block_on(Stored::read(&self.servers.collector.store))
    }

    /// The newest entry in the log of changes.
    pub fn last_change(&self) -> String {
        let change =
            self.servers.runtime.block_on(self.servers.collector.store.changes(None, 1)).unwrap().remove(0);
        format!("{} {}", change.action, change.detail)
    }
}
