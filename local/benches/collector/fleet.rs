//! Simulated middlewares over HTTPS, which hand out each minute when they are told to.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::extract::{self, Query, State};
use axum::http::header::CONTENT_ENCODING;
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::page::{BootId, DEFAULT_MAX_ROWS, Page, ProbeState, ServerPage};
use catchment_protocol::settings::Tls;
use catchment_protocol::window::{AnsweredWindow, Window};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::answers::answered;
use crate::traffic::{self, location_name, server_name};

#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub locations: usize,
    pub servers: usize,
    pub flooded: bool,
    /// Whether its probes count answers.
    pub answers: bool,
}

impl Shape {
    fn servers_of(self, location: usize) -> impl Iterator<Item = usize> {
        (location..self.servers).step_by(self.locations)
    }

    /// A location's page with the windows that `window` gives its servers.
    fn page(
        self,
        location: usize,
        mut window: impl FnMut(usize) -> Option<AnsweredWindow>,
    ) -> Page<AnsweredWindow> {
        let clock_ms = catchment_collector::time::now() * 1000;
        let servers = self.servers_of(location).map(|server| {
            let boot_id = BootId((server as u128 + 1).to_be_bytes());
            let probe =
                Some(ProbeState { boot_id, version: "simulated".into(), clock_ms, newest_sequence: 0 });
            ServerPage {
                name: server_name(server),
                error: None,
                probe,
                windows: Vec::from_iter(window(server)),
            }
        });
        Page { servers: servers.collect(), cursor: String::new(), more: false }
    }

    /// A location's minute, cut into pages as a middleware cuts it.
    pub fn pages(
        self,
        location: usize,
        start: i64,
        sequence: u64,
    ) -> impl Iterator<Item = Page<AnsweredWindow>> {
        let mut waiting = self.servers_of(location).peekable();
        std::iter::from_fn(move || {
            waiting.peek()?;
            let mut rows = 0;
            Some(self.page(location, |server| {
                waiting.next_if(|&next| next == server && rows < DEFAULT_MAX_ROWS)?;
                let window = Window { sequence, ..traffic::window(location, server, start, self.flooded) };
                rows += window.rows.len();
                Some(if self.answers { answered(window, server) } else { window.into() })
            }))
        })
    }
}

/// One minute of the whole fleet, ready to be sent.
#[derive(Default)]
pub struct Minute {
    /// The compressed pages of each location.
    pub pages: Vec<Vec<Bytes>>,
    pub queries: u64,
    pub rows: usize,
}

/// Each location's pages so far. A cursor is a position among them.
type Released = Arc<Mutex<Vec<Vec<Bytes>>>>;

pub struct Fleet {
    shape: Shape,
    released: Released,
    /// The fleet file that describes it.
    pub description: String,
    _stop: DropGuard,
}

fn compressed(page: &Page<AnsweredWindow>) -> Bytes {
    zstd::bulk::compress(&serde_json::to_vec(page).expect("a page is JSON"), 1)
        .expect("zstd works in memory")
        .into()
}

impl Fleet {
    pub fn start(shape: Shape, folder: &Path) -> anyhow::Result<Self> {
        let tls = Tls { on_loopback: true, ..Tls::default() };
        let limits = Limits { connections: 1_000, connections_per_peer: 1_000, ..Limits::default() };
        let listener =
            Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), &tls, Some(&folder.join("fleet")), limits)?;
        let (url, pin) = (listener.url(), listener.fingerprint().expect("TLS is on"));
        let describe = |location| {
            format!(
                "[locations.{}]\nkind = 'stack'\nurl = '{url}{location}'\nfingerprint = '{pin}'\n",
                location_name(location)
            )
        };
        let released = Released::new(vec![Vec::new(); shape.locations].into());
        let answer = move |State(released): State<Released>,
                           extract::Path(location): extract::Path<usize>,
                           Query(query): Query<Vec<(String, String)>>| async move {
            let after = query.first().and_then(|(_, cursor)| cursor.parse().ok()).unwrap_or(0);
            let page =
                released.lock().expect("no panic").get(location).and_then(|pages| pages.get(after).cloned());
            let idle = || compressed(&Page { cursor: after.to_string(), ..shape.page(location, |_| None) });
            ([(CONTENT_ENCODING, "zstd")], page.unwrap_or_else(idle))
        };
        let router = axum::Router::new().route("/{location}/v1/windows", axum::routing::get(answer));
        let stop = CancellationToken::new();
        tokio::spawn(listener.serve(router.with_state(released.clone()), stop.clone()));
        Ok(Self {
            shape,
            released,
            description: (0..shape.locations).map(describe).collect(),
            _stop: stop.drop_guard(),
        })
    }

    /// Makes the next minute. It must be released before another is made.
    pub fn prepare(&self, start: i64, sequence: u64) -> Minute {
        let mut minute = Minute::default();
        for location in 0..self.shape.locations {
            let first = self.released.lock().expect("no panic")[location].len() + 1;
            let mut pages = (first..).zip(self.shape.pages(location, start, sequence)).peekable();
            let mut bodies = Vec::new();
            while let Some((position, page)) = pages.next() {
                for AnsweredWindow { window, .. } in page.servers.iter().flat_map(|server| &server.windows) {
                    minute.queries += window.stats.queries.total();
                    minute.rows += window.rows.len();
                }
                bodies.push(compressed(&Page {
                    cursor: position.to_string(),
                    more: pages.peek().is_some(),
                    ..page
                }));
            }
            minute.pages.push(bodies);
        }
        minute
    }

    pub fn release(&self, minute: &Minute) {
        for (released, pages) in self.released.lock().expect("no panic").iter_mut().zip(&minute.pages) {
            released.extend(pages.iter().cloned());
        }
    }
}
