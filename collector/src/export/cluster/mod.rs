//! The requests that the collector makes of a cluster. Each is the same in Elasticsearch 8 and 9 and
//! in OpenSearch 2 and 3.

mod bulk;
mod check;
mod owner;
mod problem;
mod retention;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use catchment_protocol::one_line;
use elasticsearch::Elasticsearch;
use elasticsearch::cert::{Certificate, CertificateValidation};
use elasticsearch::http::Method;
use elasticsearch::http::headers::{CONTENT_TYPE, HeaderMap, HeaderValue};
use elasticsearch::http::transport::{SingleNodeConnectionPool, TransportBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

pub use bulk::Outcome;
pub use check::{ClusterReport, NodeReport};
pub use owner::Owner;
use problem::Cause;
pub use problem::{Problem, ProblemKind};

use super::ClusterSettings;
use super::indices::{self, Family, IndexPrefix};
use super::login::Login;

const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the minute for which a cluster itself waits for a shard.
const WRITE_TIMEOUT: Duration = Duration::from_secs(90);

pub struct Cluster {
    pub settings: ClusterSettings,
    pub prefix: IndexPrefix,
    nodes: Vec<Node>,
    /// The node that answered last.
    preferred: AtomicUsize,
    /// Lowered when the cluster finds a request too large.
    batch_documents: AtomicUsize,
}

struct Node {
    url: Url,
    client: Elasticsearch,
}

struct Answer {
    status: u16,
    body: Bytes,
}

impl Cluster {
    /// Sends nothing yet.
    pub fn new(settings: &ClusterSettings) -> crate::Result<Self> {
        settings.validate()?;
        if !settings.is_on() {
            return Err(crate::Error::invalid("elasticsearch.urls", "is empty; name a node of the cluster"));
        }
        let certificates = settings.certificates()?;
        let nodes =
            settings.nodes()?.into_iter().map(|(url, login)| Node::new(url, &login, certificates.as_deref()));
        Ok(Self {
            settings: settings.clone(),
            prefix: settings.prefix()?,
            nodes: nodes.collect::<anyhow::Result<_>>()?,
            preferred: AtomicUsize::new(0),
            batch_documents: AtomicUsize::new(settings.batch_documents as usize),
        })
    }

    pub async fn install_templates(&self) -> Result<(), Problem> {
        for family in Family::ALL {
            let path = format!("_index_template/{}", self.prefix.template_name(family));
            self.put(&path, &indices::template(&self.prefix, family, &self.settings)).await?.succeeded()?;
        }
        Ok(())
    }

    /// Succeeds too if the index is there already.
    async fn create_index(&self, name: &str, definition: &Value) -> Result<(), Problem> {
        let answer = self.put(name, definition).await?;
        if answer.cause().kind == "resource_already_exists_exception" { Ok(()) } else { answer.succeeded() }
    }

    async fn get(&self, path: &str) -> Result<Answer, Problem> {
        self.send(Method::Get, path, None).await
    }

    async fn put(&self, path: &str, body: &Value) -> Result<Answer, Problem> {
        self.send(Method::Put, path, Some(body.to_string().into())).await
    }

    /// Tries each node once. Every request here may be repeated without harm.
    async fn send(&self, method: Method, path: &str, body: Option<Bytes>) -> Result<Answer, Problem> {
        let first = self.preferred.load(Ordering::Relaxed);
        let mut last = Err(Problem::new(ProblemKind::Unreachable, "no cluster is set"));
        for position in (first..self.nodes.len()).chain(0..first) {
            last = self.nodes[position].send(method, path, body.clone()).await;
            if last.as_ref().is_ok_and(|answer| !(502..=504).contains(&answer.status)) {
                self.preferred.store(position, Ordering::Relaxed);
                break;
            }
        }
        last
    }
}

impl Node {
    fn new(url: Url, login: &Login, certificates: Option<&str>) -> anyhow::Result<Self> {
        let mut transport = TransportBuilder::new(SingleNodeConnectionPool::new(url.clone())).disable_proxy();
        if let Some(text) = certificates {
            transport = transport
                .cert_validation(CertificateValidation::Full(Certificate::from_pem(text.as_bytes())?));
        }
        Ok(Self { url, client: Elasticsearch::new(transport.headers(login.headers()?).build()?) })
    }

    async fn send(&self, method: Method, path: &str, body: Option<Bytes>) -> Result<Answer, Problem> {
        let mut headers = HeaderMap::new();
        if path.starts_with("_bulk") {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-ndjson"));
        }
        let timeout = if method == Method::Get { READ_TIMEOUT } else { WRITE_TIMEOUT };
        let exchange = async {
            let response = self.client.send(method, path, headers, None::<&()>, body, Some(timeout)).await?;
            Ok(Answer { status: response.status_code().as_u16(), body: response.bytes().await? })
        };
        exchange.await.map_err(|error: elasticsearch::Error| unreachable(&self.url, &error.into()))
    }
}

/// Names the innermost cause, which is the one that helps.
pub fn unreachable(url: &Url, error: &anyhow::Error) -> Problem {
    let cause = one_line(&error.root_cause().to_string());
    let cure =
        if cause.contains("UnknownIssuer") { "; put its authority's certificate in ca_file" } else { "" };
    Problem::new(ProblemKind::Unreachable, format!("cannot reach {url}: {cause}{cure}"))
}

impl Answer {
    fn cause(&self) -> Cause {
        #[derive(Deserialize)]
        struct Failure {
            error: Cause,
        }
        serde_json::from_slice(&self.body).map(|failure: Failure| failure.error).unwrap_or_default()
    }

    fn succeeded(&self) -> Result<(), Problem> {
        if (200..300).contains(&self.status) { Ok(()) } else { Err(Problem::of(self.status, &self.cause())) }
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        self.succeeded()?;
        serde_json::from_slice(&self.body).map_err(|error| {
            let message =
                format!("the answer is not that of Elasticsearch or OpenSearch; check the URL ({error})");
            Problem::new(ProblemKind::Unexpected, one_line(&message))
        })
    }
}
