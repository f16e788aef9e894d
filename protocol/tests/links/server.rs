//! A server that lasts as long as a test, and ways to speak to it.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use axum::routing::get;
use axum::{Json, Router};
use catchment_protocol::link::{Endpoint, Link, LinkError, Url};
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::settings::Tls;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, DropGuard};

pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    pub url: Url,
    pub address: SocketAddr,
    _stop: DropGuard,
}

pub fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub fn greeter() -> Router {
    Router::new().route("/", get(Json("hello")))
}

pub async fn greet(endpoint: Endpoint) -> Result<String, LinkError> {
    Link::new(endpoint)?.get("/").await
}

impl Server {
    pub fn start(router: Router, tls: &Tls, state_dir: Option<&Path>, limits: Limits) -> Self {
        let listener = Listener::bind(loopback(), tls, state_dir, limits).unwrap();
        let stop = CancellationToken::new();
        let server =
            Self { url: listener.url(), address: listener.address(), _stop: stop.clone().drop_guard() };
        tokio::spawn(listener.serve(router, stop));
        server
    }

    pub fn plain(router: Router) -> Self {
        Self::start(router, &Tls::default(), None, Limits::default())
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint { timeout: PATIENCE, ..Endpoint::new(vec![self.url.clone()]) }
    }

    pub async fn connect(&self, sent: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(sent.as_bytes()).await.unwrap();
        stream
    }

    /// The whole answer to a request. `headers` are lines that end in CRLF.
    pub async fn exchange(&self, method_and_path: &str, headers: &str, body: &str) -> String {
        let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
        let head = format!("{method_and_path} HTTP/1.1\r\n{host}{headers}Connection: close\r\n");
        until_closed(self.connect(&format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())).await).await
    }

    pub async fn status(&self, method_and_path: &str, headers: &str, body: &str) -> u16 {
        self.exchange(method_and_path, headers, body).await[9..12].parse().unwrap()
    }
}

pub async fn until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    // A reset closes it as well.
    let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut bytes)).await.expect("the server closes");
    String::from_utf8_lossy(&bytes).into_owned()
}
