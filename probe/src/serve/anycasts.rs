//! The anycasts in force, and the file that carries those set through the API across a restart.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use catchment_protocol::anycast::Anycasts;
use catchment_protocol::settings::read_text;
use catchment_protocol::{SetupError, simple, state};

use crate::capture::counter::Orders;
use crate::config::Config;
use crate::count::Servers;
use crate::locked;

pub struct Current {
    file: Option<PathBuf>,
    orders: Arc<Orders>,
    /// With the server's own addresses, on a live interface that is no mirror port.
    known: Mutex<(Anycasts, Option<Vec<IpAddr>>)>,
    /// Held through a whole change, so that `known` is never held while the disk is written.
    changing: Mutex<()>,
}

impl Current {
    /// Those last set through the API, or else those of the settings.
    pub(super) fn load(config: &Config) -> anyhow::Result<Self> {
        let file = config.settings.state.as_ref().map(|folder| folder.join("anycasts.json"));
        let anycasts = match &file {
            Some(file) if file.try_exists().map_err(|error| SetupError::file("read", file, &error))? => {
                let stored = serde_json::from_str::<simple::Config>(&read_text(file)?);
                stored.with_context(|| format!("{} is damaged; mend or remove it", file.display()))?.anycast
            }
            _ => config.anycast.clone(),
        };
        if anycasts != config.anycast && !config.anycast.as_map().is_empty() {
            tracing::warn!(
                "anycasts set through the API override the settings; remove anycasts.json to undo that"
            );
        }
        let orders = Arc::new(Orders::new(Servers::new(&anycasts, None)));
        Ok(Self { file, orders, known: Mutex::new((anycasts, None)), changing: Mutex::default() })
    }

    pub(super) fn orders(&self) -> Arc<Orders> {
        Arc::clone(&self.orders)
    }

    pub(super) fn get(&self) -> Anycasts {
        locked(&self.known).0.clone()
    }

    /// Changes nothing unless the new set is safely on disk.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Anycasts)) -> Result<simple::Config, SetupError> {
        let _changing = locked(&self.changing);
        let mut config = simple::Config { anycast: self.get() };
        edit(&mut config.anycast);
        if let Some(file) = &self.file {
            let text = serde_json::to_vec_pretty(&config).map_err(std::io::Error::from);
            text.and_then(|text| state::write_atomically(file, &text))
                .map_err(|error| SetupError::file("write", file, &error))?;
        } else {
            tracing::warn!("without --state DIR, anycasts set through the API are forgotten at a restart");
        }
        let mut known = locked(&self.known);
        known.0 = config.anycast.clone();
        self.orders.set_servers(Servers::new(&known.0, known.1.as_deref()));
        Ok(config)
    }

    pub fn set_own_addresses(&self, addresses: Vec<IpAddr>) {
        let mut known = locked(&self.known);
        if known.1.as_ref() != Some(&addresses) {
            self.orders.set_servers(Servers::new(&known.0, Some(&addresses)));
            known.1 = Some(addresses);
        }
    }
}
