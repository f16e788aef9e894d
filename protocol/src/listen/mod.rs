//! The listening socket of a service: TLS wherever it is needed, and limits on what a peer may hold.

mod admission;
mod body;
mod connection;
mod stall;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use self::admission::Admission;
use self::connection::Site;
use crate::SetupError;
use crate::settings::Tls;
use crate::tls::{self, Fingerprint, ServerTls};

/// How long answers under way may take once the service stops.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// `[limits]`: what peers may hold. A connection costs at most about 150 KiB and its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// At this many, a new connection displaces one, first of those that were never served.
    pub connections: usize,
    /// A peer is an IPv4 address or an IPv6 /64.
    pub connections_per_peer: usize,
    /// The largest request body.
    pub request_bytes: usize,
    /// For the TLS handshake.
    pub handshake_timeout_s: u32,
    /// For the next request's headers, for its body, and for a reader that stopped reading.
    pub idle_timeout_s: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 128,
            connections_per_peer: 64,
            request_bytes: 256 << 10,
            handshake_timeout_s: 10,
            idle_timeout_s: 30,
        }
    }
}

/// An extension for an answer that anybody gets. It earns its connection no standing when room is short.
#[derive(Debug, Clone, Copy)]
pub struct Public;

/// A bound socket. Binding needs no runtime, so it can come before privileges are dropped.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    url: Url,
    tls: Option<ServerTls>,
    limits: Limits,
}

impl Listener {
    /// Finds the mistakes in these settings, and tells whether the address would get TLS.
    pub fn check(address: SocketAddr, tls: &Tls, limits: Limits) -> Result<bool, SetupError> {
        let counts = [limits.connections, limits.connections_per_peer, limits.request_bytes];
        if counts.contains(&0) || limits.handshake_timeout_s == 0 || limits.idle_timeout_s == 0 {
            return Err(SetupError::new("a 0 in [limits] would let no request in; use 1 or more"));
        }
        tls::check(address, tls)
    }

    /// Finds the mistakes that [`Self::bind`] would, without binding or writing.
    pub fn check_with_state(
        address: SocketAddr,
        tls: &Tls,
        state_dir: Option<&Path>,
        limits: Limits,
    ) -> Result<(), SetupError> {
        if Self::check(address, tls, limits)? && tls.certificate.is_none() && state_dir.is_none() {
            return Err(tls::no_certificate());
        }
        Ok(())
    }

    /// Binds and logs the URL. A certificate is made in `state_dir` if one is needed and none given.
    pub fn bind(
        address: SocketAddr,
        tls: &Tls,
        state_dir: Option<&Path>,
        limits: Limits,
    ) -> Result<Self, SetupError> {
        let tls = Self::check(address, tls, limits)?.then(|| ServerTls::new(tls, state_dir)).transpose()?;
        let failed = |error| bind_error(address, &error);
        let socket = TcpListener::bind(address).map_err(failed)?;
        socket.set_nonblocking(true).map_err(failed)?;
        let address = socket.local_addr().map_err(failed)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        // A URL cannot hold an IPv6 scope.
        let url = Url::parse(&format!("{scheme}://{}", SocketAddr::new(address.ip(), address.port())))
            .map_err(|error| SetupError::new(format!("cannot listen on {address}: {error}")))?;
        tracing::info!("listening on {scheme}://{address}");
        match &tls {
            Some(tls) => tracing::info!("certificate fingerprint {}", tls.fingerprint()),
            None if address.ip().to_canonical().is_loopback() => {}
            None => tracing::warn!("insecure_plain_http is on: the network can read data and credentials"),
        }
        Ok(Self { socket, address, url, tls, limits })
    }

    /// The bound address, with the real port if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> Url {
        self.url.clone()
    }

    /// `None` for plain HTTP.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.tls.as_ref().map(ServerTls::fingerprint)
    }

    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    /// Serves until `stop` is cancelled, then lets answers under way finish. Each request carries
    /// `ConnectInfo<SocketAddr>`, and its body has been read in full.
    pub async fn serve(self, router: Router, stop: CancellationToken) -> io::Result<()> {
        self.accept(router, true, stop).await
    }

    /// As [`Self::serve`], for a router that first sees who asks for what, and then reads each body
    /// itself with [`Limits::read_body`].
    pub async fn serve_unread(self, router: Router, stop: CancellationToken) -> io::Result<()> {
        self.accept(router, false, stop).await
    }

    async fn accept(self, router: Router, reads_bodies: bool, stop: CancellationToken) -> io::Result<()> {
        let socket = tokio::net::TcpListener::from_std(self.socket)?;
        let admission = Admission::new(self.limits);
        let site = Arc::new(Site {
            router: router.layer(DefaultBodyLimit::disable()),
            acceptor: self.tls.map(|tls| tls.acceptor),
            limits: self.limits,
            reads_bodies,
            stop: stop.clone(),
        });
        let tasks = TaskTracker::new();
        while let Some(accepted) = stop.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                    if let Some(seat) = admission.admit(peer.ip()) {
                        tasks.spawn(Arc::clone(&site).attend(stream, peer, seat));
                    }
                    // A displaced connection must get its turn to close before more are taken.
                    tokio::task::yield_now().await;
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(socket);
        tasks.close();
        if tokio::time::timeout(STOP_GRACE, tasks.wait()).await.is_err() {
            admission.close_all();
            tasks.wait().await;
        }
        Ok(())
    }
}

fn bind_error(address: SocketAddr, error: &io::Error) -> SetupError {
    let explanation = match error.kind() {
        io::ErrorKind::AddrInUse => "the port is in use; stop what uses it, or choose another with --listen",
        io::ErrorKind::AddrNotAvailable => "this machine has no such address; give its own with --listen",
        io::ErrorKind::PermissionDenied => "permission denied; choose a port above 1023 with --listen",
        _ => &format!("{error}; choose another address with --listen"),
    };
    SetupError::new(format!("cannot listen on {address}: {explanation}"))
}
