//! Downloading `ix` and `netixlan` from PeeringDB's API, within its limits.

use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use catchment_protocol::link::{Client, Terms, is_loopback_host, parse_url};
use catchment_protocol::secret::Secret;
use catchment_protocol::tls::Trust;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Method, StatusCode};
use url::Url;

use super::import::{Import, Object};
use super::reply::{Reply, read};
use crate::{Error, Result, time};

pub const PEERINGDB_URL: &str = "https://www.peeringdb.com/api";

const OBJECTS: [(&str, &str); 2] =
    [("ix", "id,name,city,country,status"), ("netixlan", "id,ix_id,name,asn,is_rs_peer,operational,status")];
/// PeeringDB asks for few, large requests.
const PAGE_ROWS: usize = 10_000;
const MAX_PAGES: usize = 1_000;
const MAX_PAGE_BYTES: usize = 64 << 20;
/// PeeringDB allows 20 requests a minute without a key.
const PAUSE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(120);
const ATTEMPTS: u32 = 4;
/// A repeated request is refused for up to an hour, which is reported and not waited out.
const MAX_WAIT: Duration = Duration::from_secs(120);

/// A download from PeeringDB or a mirror of it.
#[derive(Debug)]
pub struct Download {
    base: Url,
    client: Client,
    pause: Duration,
}

impl Download {
    /// `base_url` is the part before `/ix`. Nothing is sent yet.
    pub fn new(base_url: &str, api_key: Option<&Secret>) -> Result<Self> {
        let base = parse_url(base_url, 443).map_err(|error| Error::invalid("url", error))?;
        let is_local = base.host_str().is_some_and(is_loopback_host);
        let mut headers = HeaderMap::new();
        if let Some(key) = api_key.map(|key| key.expose().trim()).filter(|key| !key.is_empty()) {
            if base.scheme() != "https" && !is_local {
                return Err(Error::invalid("url", "an API key is sent only over TLS; use https://"));
            }
            let mut value = HeaderValue::try_from(format!("Api-Key {key}"))
                .map_err(|_| Error::invalid("api_key", "must be one line of plain text; copy it again"))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        let builder = reqwest::Client::builder()
            .use_preconfigured_tls(Trust::System.client_config(None).map_err(anyhow::Error::from)?)
            .default_headers(headers);
        let mut terms = Terms::within(TIMEOUT, "check the URL, or add its CA to the system's");
        terms.system_proxy = !is_local;
        let client = Client::new(builder, terms).map_err(anyhow::Error::from)?;
        Ok(Self { base, client, pause: if is_local { Duration::ZERO } else { PAUSE } })
    }

    /// Fetches every page. A failure gives nothing, so that half a list never replaces a whole one.
    pub async fn run(&self) -> Result<Import> {
        let mut import = Import::default();
        for (kind, fields) in OBJECTS {
            let url = format!("{}/{kind}", self.base.as_str().trim_end_matches('/'));
            let fetched = self.fetch_all(&url, fields, &mut import).await;
            fetched.map_err(|error| Error::Conflict(format!("cannot download {url}: {error:#}")))?;
        }
        Ok(import)
    }

    /// Only an empty page ends the list, because a server may give fewer rows than were asked for.
    async fn fetch_all(&self, url: &str, fields: &str, import: &mut Import) -> anyhow::Result<()> {
        let (mut skip, mut last_first_id) = (0, None);
        for _ in 0..MAX_PAGES {
            let objects =
                self.page(&format!("{url}?depth=0&fields={fields}&limit={PAGE_ROWS}&skip={skip}")).await?;
            tokio::time::sleep(self.pause).await;
            // A mirror of plain files ignores `skip`, and gives all at once.
            let first_id = objects.first().map(|object| object.id);
            if first_id.is_none() || first_id == last_first_id {
                ensure!(skip > 0, "the list is empty; check the URL");
                return Ok(());
            }
            (skip, last_first_id) = (skip + objects.len(), first_id);
            objects.into_iter().try_for_each(|object| import.add_object(object))?;
        }
        bail!("the list has over {MAX_PAGES} pages; load it from a file")
    }

    async fn page(&self, url: &str) -> anyhow::Result<Vec<Object>> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let response = self.client.send(Method::GET, url.parse()?, |request| request).await?;
            let status = response.status();
            let cure = match status {
                StatusCode::OK => return objects(&response.body(MAX_PAGE_BYTES).await?),
                StatusCode::TOO_MANY_REQUESTS => "use an API key, or try later",
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                    bail!("it answered {status}; check the API key")
                }
                _ if status.is_redirection() => {
                    bail!("it answered {status}; redirects are not followed, so give the final URL")
                }
                _ if status.is_server_error() => "try later",
                _ => bail!("it answered {status}; check the URL, which is usually {PEERINGDB_URL}"),
            };
            let wait = retry_after(response.headers()).unwrap_or(self.pause * 3u32.pow(attempt));
            ensure!(wait <= MAX_WAIT, "it answered {status} and asks to wait {} s; {cure}", wait.as_secs());
            ensure!(attempt < ATTEMPTS, "it answered {status} {ATTEMPTS} times; {cure}");
            tokio::time::sleep(wait.max(self.pause)).await;
        }
    }
}

fn objects(mut body: &[u8]) -> anyhow::Result<Vec<Object>> {
    let reply: Reply = read(&mut body, "the reply is not PeeringDB's; check the URL")?;
    reply.data.map(|objects| objects.0).ok_or_else(|| anyhow!("the reply has no \"data\"; check the URL"))
}

/// RFC 9110, section 10.2.3: seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || Some(chrono::DateTime::parse_from_rfc2822(text).ok()?.timestamp() - time::now());
    let seconds = text.parse().ok().or_else(until)?;
    Some(Duration::from_secs(seconds.max(0).unsigned_abs()))
}
