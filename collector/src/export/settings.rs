//! The `[elasticsearch]` section.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};
use bytesize::ByteSize;
use catchment_protocol::link::is_loopback_host;
use catchment_protocol::secret::Secret;
use serde::{Deserialize, Serialize, Serializer};
use url::Url;

use super::indices::IndexPrefix;
use super::login::Login;

const MAX_URLS: usize = 32;

/// Where documents go. Without a URL nothing is exported. Serialising this reveals its secrets.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterSettings {
    /// Nodes of one cluster. The next is used when one fails.
    pub urls: Vec<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// An Elasticsearch API key, either encoded or as `id:key`.
    pub api_key: Option<Secret>,
    /// PEM certificates to trust beside the public authorities.
    pub ca_file: Option<PathBuf>,
    /// Allows credentials over plain HTTP beyond loopback.
    pub insecure_plain_http: bool,
    /// `dns` gives `dns-traffic-*`, `dns-zones-*` and so on.
    pub index_prefix: String,
    /// Daily indices are deleted after this many days; 0 keeps them. Those of samples are kept for 7 at most.
    pub retention_days: u32,
    /// Primary shards of each daily traffic index.
    pub shards: u32,
    /// By default one replica, or none in a cluster of one node.
    pub replicas: Option<u32>,
    /// The most that waits on disk for the cluster. Beyond it the oldest is dropped.
    #[serde(serialize_with = "exactly")]
    pub outbox_size: ByteSize,
    /// The most documents in one bulk request.
    pub batch_documents: u32,
    /// Bulk requests under way at once.
    pub parallel_requests: u32,
}

/// A size's own text is rounded to one decimal.
fn exactly<S: Serializer>(size: &ByteSize, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(size.as_u64())
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            urls: Vec::new(),
            username: None,
            password: None,
            api_key: None,
            ca_file: None,
            insecure_plain_http: false,
            index_prefix: "dns".into(),
            retention_days: 90,
            shards: 1,
            replicas: None,
            outbox_size: ByteSize::gib(2),
            batch_documents: 5_000,
            parallel_requests: 2,
        }
    }
}

impl ClusterSettings {
    /// The defaults, for the cluster at one URL.
    pub fn at(url: impl Into<String>) -> Self {
        Self { urls: vec![url.into()], ..Self::default() }
    }

    pub fn is_on(&self) -> bool {
        !self.urls.is_empty()
    }

    /// What `--elasticsearch URL` does. Commas may separate several nodes.
    pub fn use_url(&mut self, url: &str) -> crate::Result<()> {
        self.urls = url.split(',').map(str::to_owned).collect();
        self.validate()
    }

    /// Finds the mistakes that show without asking the cluster.
    pub fn validate(&self) -> crate::Result<()> {
        self.prefix()?;
        Login::of(self).map_err(invalid(if self.api_key.is_some() { "api_key" } else { "username" }))?;
        self.nodes()?;
        self.certificates()?;
        let numbers = [
            ("retention_days", self.retention_days, 0..=36_500),
            ("shards", self.shards, 1..=1_024),
            ("replicas", self.replicas.unwrap_or(0), 0..=16),
            ("batch_documents", self.batch_documents, 1..=50_000),
            ("parallel_requests", self.parallel_requests, 1..=16),
        ];
        if let Some((field, _, allowed)) = numbers.iter().find(|(_, value, allowed)| !allowed.contains(value))
        {
            return Err(invalid(field)(anyhow!("must be from {} to {}", allowed.start(), allowed.end())));
        }
        if !(ByteSize::kib(1)..=ByteSize::tib(16)).contains(&self.outbox_size) {
            return Err(invalid("outbox_size")(anyhow!(
                "must be 1 KiB to 16 TiB, with its unit, as in \"2GiB\""
            )));
        }
        Ok(())
    }

    /// These settings as they may be shown.
    #[must_use]
    pub fn without_secrets(&self) -> Self {
        Self { password: None, api_key: None, ..self.with_bare_urls() }
    }

    /// Takes a secret that a form left empty from the settings in force. A secret never goes to a URL
    /// for which it was not given.
    #[must_use]
    pub fn keeping_secrets_of(&self, current: &Self) -> Self {
        let (mut new, current) = (self.with_bare_urls(), current.with_bare_urls());
        let is_empty =
            |secret: &Option<Secret>| secret.as_ref().is_none_or(|secret| secret.expose().is_empty());
        let is_same_user =
            new.username.as_deref().unwrap_or_default() == current.username.unwrap_or_default();
        let is_same_cluster = new.urls.iter().all(|url| current.urls.contains(url));
        if is_empty(&new.password) && is_empty(&new.api_key) && is_same_user && is_same_cluster {
            (new.password, new.api_key) = (current.password, current.api_key);
        }
        new
    }

    /// What differs, in words and without secrets.
    pub(super) fn changes_since(&self, old: &Self) -> Option<String> {
        let [before, after] = [old, self].map(|settings| serde_json::json!(settings.without_secrets()));
        let changed =
            after.as_object().into_iter().flatten().filter(|(name, value)| before[name.as_str()] != **value);
        let mut details = Vec::from_iter(changed.map(|(name, value)| format!("{name}: {value}")));
        if (&old.password, &old.api_key) != (&self.password, &self.api_key) {
            details.push("credentials".into());
        }
        (!details.is_empty()).then(|| details.join("; "))
    }

    /// Moves credentials from the URLs to their own fields.
    pub(super) fn with_bare_urls(&self) -> Self {
        let mut bare = self.clone();
        for text in &mut bare.urls {
            let Ok(mut url) = Url::parse(text.trim()) else { continue };
            if let Some(Login::Basic(name, password)) = Login::take_from(&mut url) {
                (bare.username, bare.password, bare.api_key) = (Some(name), Some(password), None);
            }
            *text = url.into();
        }
        bare
    }

    pub(super) fn prefix(&self) -> crate::Result<IndexPrefix> {
        IndexPrefix::new(self.index_prefix.trim()).map_err(invalid("index_prefix"))
    }

    /// Each node's URL, without credentials, and the login to show there.
    pub(super) fn nodes(&self) -> crate::Result<Vec<(Url, Login)>> {
        if self.urls.len() > MAX_URLS {
            return Err(invalid("urls")(anyhow!("may name at most {MAX_URLS} nodes")));
        }
        let bare = self.with_bare_urls();
        bare.urls.iter().map(|text| bare.reach(text).map_err(invalid("urls"))).collect()
    }

    /// A service's URL, without credentials, and the login to show there.
    pub(super) fn reach(&self, text: &str) -> anyhow::Result<(Url, Login)> {
        // No error quotes the text, which may hold a password.
        let mut url = match Url::parse(text.trim()) {
            Ok(url) if ["http", "https"].contains(&url.scheme()) => url,
            _ => bail!("expected a URL that starts with https:// or http://, such as https://localhost:9200"),
        };
        ensure!(url.query().or(url.fragment()).is_none(), "a URL may have a path, but no `?` or `#`");
        let login = Login::take_from(&mut url).map_or_else(|| Login::of(self), Ok)?;
        let is_exposed = url.scheme() == "http" && !url.host_str().is_some_and(is_loopback_host);
        ensure!(
            !is_exposed || login == Login::None || self.insecure_plain_http,
            "{url} would get the credentials unencrypted; use https://, or set insecure_plain_http = true"
        );
        if !url.path().ends_with('/') {
            url.set_path(&format!("{}/", url.path()));
        }
        Ok((url, login))
    }

    /// The text of `ca_file`.
    pub(super) fn certificates(&self) -> crate::Result<Option<String>> {
        self.ca_file.as_deref().map(read_certificates).transpose().map_err(invalid("ca_file"))
    }
}

fn read_certificates(path: &Path) -> anyhow::Result<String> {
    let text = catchment_protocol::settings::read_text(path)?;
    let tidy = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let found = reqwest::Certificate::from_pem_bundle(tidy.as_bytes()).unwrap_or_default();
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(tidy)
}

fn invalid(field: &str) -> impl FnOnce(anyhow::Error) -> crate::Error {
    move |error| crate::Error::invalid(format!("elasticsearch.{field}"), format!("{error:#}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> anyhow::Result<()> {
        Ok(toml::from_str::<ClusterSettings>(text)?.validate()?)
    }

    #[test]
    fn each_mistake_is_named_and_no_secret_is_quoted() {
        let cases = [
            ("urls = ['ann:hunter2@localhost:9200']", "https://"),
            ("urls = ['http://ann:hunter2@192.0.2.1:9200']", "unencrypted"),
            ("urls = ['https://a']\npassword = 'hunter2'", "username"),
            ("urls = ['https://a']\nusername = 'a'\npassword = 'b'\napi_key = 'hunter2'", "not both"),
            ("urls = ['https://a']\napi_key = 'hunter2 é'", "api_key"),
            ("index_prefix = 'DNS'", "lower-case"),
            ("index_prefix = 'dns-traffic'", "\"traffic\""),
            ("batch_documents = 0", "batch_documents"),
            ("outbox_size = 2", "unit"),
            ("ca_file = 'Cargo.toml'", "no PEM certificate"),
            ("url = 'https://a'", "unknown field"),
        ];
        for (text, cause) in cases {
            let error = format!("{:#}", check(text).unwrap_err());
            assert!(error.contains(cause) && !error.contains("hunter2"), "{text}: {error}");
        }
    }

    #[test]
    fn plain_http_is_enough_on_loopback_or_without_credentials() {
        check("urls = [' http://ann:secret@localhost:9200 ']").unwrap();
        check("urls = ['http://192.0.2.1:9200/search']").unwrap();
        check("urls = ['http://ann:secret@192.0.2.1:9200']\ninsecure_plain_http = true").unwrap();
    }

    #[test]
    fn a_secret_is_kept_only_for_the_urls_that_had_it() {
        let current = ClusterSettings::at("https://ann:secret@a.example");
        let shown = current.without_secrets();
        assert!(!serde_json::to_string(&shown).unwrap().contains("secret"));
        assert_eq!(shown.keeping_secrets_of(&current).password, Some("secret".into()));
        let moved = ClusterSettings { urls: vec!["https://b.example".into()], ..shown };
        assert_eq!(moved.keeping_secrets_of(&current).password, None);
    }

    #[test]
    fn settings_survive_being_stored() {
        let settings =
            ClusterSettings { outbox_size: ByteSize::b(1_234_567), ..ClusterSettings::at("https://a") };
        let stored = serde_json::to_string(&settings).unwrap();
        assert_eq!(serde_json::from_str::<ClusterSettings>(&stored).unwrap(), settings);
    }
}
