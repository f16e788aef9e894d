//! Picking the new and valid windows out of a page, and noting what is missing before them.

use std::collections::HashMap;

use catchment_protocol::link::{LinkError, LinkErrorKind, Received};
use catchment_protocol::page::{BootId, Page, ServerPage};
use catchment_protocol::window::Window;
use serde_json::value::RawValue;

use super::prepare::Arrival;
use crate::control::events::NewEvent;
use crate::control::fleet::{Kind, Location};
use crate::storage::Storage;
use crate::time::{DAY_S, rfc3339};
use crate::traffic::Batch;
use crate::{Error, Result};

/// What a page brought.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Taken {
    /// The page's servers, without their windows.
    pub servers: Vec<ServerPage<()>>,
    pub cursor: String,
    pub more: bool,
    /// The windows that were new.
    pub windows: usize,
    pub queries: u64,
    /// For each server that brought new windows, the end of the newest.
    pub newest_ends: HashMap<String, i64>,
    pub expired_windows: u64,
    pub refused_windows: u64,
}

/// A page on its way to the store.
#[derive(Default)]
pub(super) struct Admission {
    pub batch: Batch,
    pub arrivals: Vec<Arrival>,
    pub taken: Taken,
    anycast_ids: HashMap<String, u16>,
    now: i64,
}

impl Admission {
    /// Whatever the page says, its windows go under `location`.
    pub async fn of(store: &Storage, location: &Location, page: Page, now: i64) -> Result<Self> {
        if location.link.kind == Kind::Standalone && page.servers.len() != 1 {
            let count = page.servers.len();
            return Err(Error::Conflict(format!(
                "it answered for {count} servers; if it is a middleware, make the location a stack"
            )));
        }
        let mut admission = Self {
            batch: Batch { location: location.id, cursor: page.cursor.clone(), ..Batch::default() },
            now,
            taken: Taken { cursor: page.cursor, more: page.more, ..Taken::default() },
            ..Self::default()
        };
        for ServerPage { name, mut error, probe, windows } in page.servers {
            if let Some(probe) = &probe {
                match admission.admit(store, &name, probe.boot_id, windows).await {
                    // The rest of a stack goes on. Alone, the pull fails and the windows stay in the ring.
                    Err(Error::Conflict(reason)) if location.link.kind == Kind::Stack => error = Some(reason),
                    other => other?,
                }
            }
            admission.taken.servers.push(ServerPage { name, error, probe, windows: Vec::new() });
        }
        Ok(admission)
    }

    async fn admit(
        &mut self,
        store: &Storage,
        server: &str,
        boot_id: BootId,
        windows: Vec<Window>,
    ) -> Result<()> {
        let location = self.batch.location;
        let event = |kind, message| NewEvent {
            kind,
            location: Some(location),
            server: Some(server.to_owned()),
            message,
        };
        let server_id = store.traffic.server_id(location, server).await?;
        let last_boot = store.traffic.last_boot(server_id).await?;
        if last_boot != Some(boot_id) {
            self.batch.boots.push((server_id, boot_id));
            let message = "The probe restarted. Any windows that it had not handed over are a gap.";
            self.batch.events.extend(last_boot.map(|_| event("probe_restarted", message.into())));
        }
        let mut last = if windows.is_empty() { 0 } else { store.traffic.last_sequence(boot_id).await? };
        let (mut expired, mut refusal, mut clock_step) = (None, None, None);
        for window in windows {
            let sequence = window.sequence;
            if (1..=last).contains(&sequence) {
                continue;
            }
            let anycast_ids = match self.check(store, &window).await {
                Err(Error::Conflict(reason)) => {
                    self.taken.refused_windows += 1;
                    refusal.get_or_insert(format!("A window was refused: {reason}."));
                    if sequence == last + 1 {
                        last = sequence;
                        self.batch.refused.push((boot_id, sequence));
                    }
                    continue;
                }
                other => other?,
            };
            if let missed @ 1.. = sequence - last - 1 {
                self.taken.expired_windows = self.taken.expired_windows.saturating_add(missed);
                let before = rfc3339(window.start);
                expired.get_or_insert(format!(
                    "{missed} window(s) before {before} left the probe's ring unread."
                ));
            }
            if window.stats.health.clock_steps > 0 {
                clock_step =
                    Some(format!("The server's clock stepped back, around {}.", rfc3339(window.start)));
            }
            last = sequence;
            self.taken.queries += window.stats.queries.total();
            self.taken.newest_ends.insert(server.to_owned(), window.start + i64::from(window.interval_s));
            self.arrivals.push(Arrival {
                boot_id,
                server_id,
                server: server.to_owned(),
                anycast_ids,
                window,
            });
        }
        let events = [("windows_expired", expired), ("window_refused", refusal), ("clock_step", clock_step)];
        self.batch
            .events
            .extend(events.into_iter().filter_map(|(kind, message)| Some(event(kind, message?))));
        Ok(())
    }

    /// The ids of a window's anycasts, or a conflict if the window cannot be stored.
    async fn check(&mut self, store: &Storage, window: &Window) -> Result<Vec<u16>> {
        window.validate().map_err(|error| Error::Conflict(error.to_string()))?;
        if window.start > self.now + DAY_S {
            return Err(Error::Conflict(
                "it is dated more than a day ahead; check the server's clock".into(),
            ));
        }
        let mut ids = vec![0; window.anycasts.len()];
        for row in &window.rows {
            let position = usize::from(row.anycast);
            if ids[position] == 0 {
                let label = &window.anycasts[position];
                ids[position] = match self.anycast_ids.get(label) {
                    Some(&id) => id,
                    None => store.traffic.anycast_id(self.batch.location, label).await?,
                };
                self.anycast_ids.insert(label.clone(), ids[position]);
            }
        }
        Ok(ids)
    }
}

/// A window that does not parse becomes an invalid one, so that it cannot hold up the rest of its stack.
pub(super) fn decode(received: &Received) -> Result<Page, LinkError> {
    match received.decode_page() {
        Err(error) if error.kind() == LinkErrorKind::Damaged => {}
        whole => return whole,
    }
    let Page { servers, cursor, more } = received.decode_page::<Box<RawValue>>()?;
    let servers = servers.into_iter().map(|ServerPage { name, error, probe, windows }| {
        let windows =
            windows.iter().map(|text| serde_json::from_str(text.get()).unwrap_or_default()).collect();
        ServerPage { name, error, probe, windows }
    });
    Ok(Page { servers: servers.collect(), cursor, more })
}
