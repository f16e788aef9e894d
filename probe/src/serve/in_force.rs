//! The anycasts and the zones in force, and the files that carry those set through the API across a restart.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Context;
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::settings::read_text;
use catchment_protocol::simple::{self, ConfigChange};
use catchment_protocol::zone::Zones;
use catchment_protocol::{SetupError, state};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::capture::counter::Orders;
use crate::config::Config;
use crate::count::{Meter, Servers, Subjects, ZoneTable};
use crate::locked;

const ANYCASTS_FILE: &str = "anycasts.json";
const ZONES_FILE: &str = "zones.json";

pub struct InForce {
    folder: Option<PathBuf>,
    orders: Arc<Orders>,
    meter: Meter,
    /// With the server's own addresses, on a live interface that is no mirror port.
    known: Mutex<(Anycasts, Option<Vec<IpAddr>>)>,
    /// Held through a whole change, so that `known` is never held while the disk is written.
    changing: Mutex<()>,
}

fn stored<T: DeserializeOwned>(folder: Option<&Path>, name: &str) -> anyhow::Result<Option<T>> {
    let Some(file) = folder.map(|folder| folder.join(name)) else { return Ok(None) };
    if !file.try_exists().map_err(|error| SetupError::file("read", &file, &error))? {
        return Ok(None);
    }
    let parsed = serde_json::from_str(&read_text(&file)?);
    parsed.map(Some).with_context(|| format!("{} is damaged; mend or remove it", file.display()))
}

impl InForce {
    /// Those last set through the API, or else those of the settings.
    pub(super) fn load(config: &Config, meter: &Meter) -> anyhow::Result<Self> {
        let (folder, settings) = (config.settings.state.clone(), &config.settings);
        let anycasts = stored::<simple::Config>(folder.as_deref(), ANYCASTS_FILE)?;
        let anycasts = anycasts.map_or_else(|| config.anycast.clone(), |stored| stored.anycast);
        let zones = stored(folder.as_deref(), ZONES_FILE)?.unwrap_or_else(|| settings.zones.clone());
        for (what, file, is_overridden) in [
            ("anycasts", ANYCASTS_FILE, anycasts != config.anycast && !config.anycast.as_map().is_empty()),
            ("zones", ZONES_FILE, zones != settings.zones && !settings.zones.is_empty()),
        ] {
            if is_overridden {
                tracing::warn!(
                    "{what} set through the API override the settings; remove {file} to undo that"
                );
            }
        }
        let (servers, zones) =
            (Arc::new(Servers::new(&anycasts, None)), Arc::new(ZoneTable::new(zones, meter)));
        let (orders, known) =
            (Arc::new(Orders::new(Subjects { servers, zones })), Mutex::new((anycasts, None)));
        Ok(Self { folder, orders, meter: meter.clone(), known, changing: Mutex::default() })
    }

    pub(super) fn orders(&self) -> Arc<Orders> {
        Arc::clone(&self.orders)
    }

    pub(super) fn anycasts(&self) -> Anycasts {
        locked(&self.known).0.clone()
    }

    pub(super) fn zones(&self) -> Zones {
        self.orders.subjects().zones.zones.clone()
    }

    fn save(&self, name: &str, value: &impl Serialize) -> Result<(), SetupError> {
        let Some(file) = self.folder.as_ref().map(|folder| folder.join(name)) else {
            tracing::warn!("without --state DIR, what is set through the API is forgotten at a restart");
            return Ok(());
        };
        let text = serde_json::to_vec_pretty(value).map_err(std::io::Error::from);
        let written = text.and_then(|text| state::write_atomically(&file, &text));
        written.map_err(|error| SetupError::file("write", &file, &error))
    }

    /// `edit` gets the anycasts in force. Neither set changes unless it is safely on disk.
    pub(super) fn change(
        &self,
        edit: impl FnOnce(Anycasts) -> ConfigChange,
    ) -> Result<(Anycasts, Zones), SetupError> {
        let _changing = locked(&self.changing);
        let ConfigChange { anycast, zones, .. } = edit(self.anycasts());
        if let Some(zones) = zones {
            self.save(ZONES_FILE, &zones)?;
            // A new table starts a new part of the open window, so the same zones keep theirs.
            if zones != self.zones() {
                let table = Arc::new(ZoneTable::new(zones, &self.meter));
                self.orders
                    .change_subjects(|subjects| std::mem::replace(&mut subjects.zones, table).retire());
            }
        }
        if let Some(anycast) = anycast {
            self.save(ANYCASTS_FILE, &simple::Config { anycast: anycast.clone() })?;
            let mut known = locked(&self.known);
            known.0 = anycast;
            self.announce(&known);
        }
        Ok((self.anycasts(), self.zones()))
    }

    fn announce(&self, (anycasts, own): &(Anycasts, Option<Vec<IpAddr>>)) {
        let servers = Arc::new(Servers::new(anycasts, own.as_deref()));
        self.orders.change_subjects(|subjects| subjects.servers = servers);
    }

    pub fn set_own_addresses(&self, addresses: Vec<IpAddr>) {
        let mut known = locked(&self.known);
        if known.1.as_ref() != Some(&addresses) {
            known.1 = Some(addresses);
            self.announce(&known);
        }
    }
}
