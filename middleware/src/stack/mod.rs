//! The probe list: where it comes from, and how it changes.

mod entry;
mod probe;
mod saved;

use std::error::Error;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use catchment_protocol::SetupError;
use catchment_protocol::link::Link;
use catchment_protocol::page::MAX_SERVERS;
use catchment_protocol::simple::{ApiError, ProbeEntry, ProbeList};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

pub(crate) use self::probe::{Health, Probe};
pub(crate) use self::saved::SavedFile;

use self::entry::Defaults;
use self::probe::Pace;
use crate::Settings;

/// In the order of their names.
pub(crate) type Probes = Arc<[Arc<Probe>]>;

pub(crate) struct Stack {
    probes: Mutex<Probes>,
    /// Held from reading the old list to saving the new, so that readers never wait for the disk.
    file: Mutex<SavedFile>,
    settings_digest: String,
    defaults: Defaults,
    pace: Arc<Pace>,
}

#[derive(Serialize, Deserialize)]
struct SavedList {
    probes: ProbeList,
    /// Of the list in the settings when this one replaced it. Whichever changed last is in force.
    #[serde(default)]
    settings_digest: String,
}

impl Stack {
    pub(crate) fn new(settings: &Settings) -> Result<Self, SetupError> {
        settings.settings.check()?;
        let file = SavedFile::new(settings.settings.state.as_deref(), "probes.json");
        let listed =
            serde_json::to_vec(&settings.probes).map_err(|error| SetupError::new(error.to_string()))?;
        let stack = Self {
            probes: Mutex::default(),
            file: Mutex::new(file.clone()),
            settings_digest: hex::encode(digest(&SHA256, &listed)),
            defaults: Defaults::new(settings)?,
            pace: Arc::new(Pace::new(&settings.settings)),
        };
        let mut probes = stack.build(&settings.probes).map_err(SetupError::new)?;
        let in_force =
            |saved: &SavedList| probes.is_empty() || saved.settings_digest == stack.settings_digest;
        if let Some(saved) = file.read()?.filter(in_force) {
            probes = stack.build(&saved.probes).map_err(|cause| file.unusable(&cause))?;
        }
        *lock(&stack.probes) = probes;
        Ok(stack)
    }

    /// Overwrites a saved list that the settings have replaced, or it would return if they were changed back.
    pub(crate) fn supersede_saved_list(&self, listed: &ProbeList) -> Result<(), SetupError> {
        let file = lock(&self.file);
        let is_stale = |saved: SavedList| saved.settings_digest != self.settings_digest;
        if listed.is_empty() || !file.read()?.is_some_and(is_stale) {
            return Ok(());
        }
        file.write(&SavedList { probes: listed.clone(), settings_digest: self.settings_digest.clone() })
            .map_err(|error| SetupError::new(error.to_string()))
    }

    pub(crate) fn probes(&self) -> Probes {
        Arc::clone(&lock(&self.probes))
    }

    /// The list without its tokens.
    pub(crate) fn list(&self) -> ProbeList {
        let shown = |entry: &ProbeEntry| ProbeEntry {
            token: None,
            has_token: entry.token.is_some(),
            ..entry.clone()
        };
        self.probes().iter().map(|probe| (probe.name.clone(), shown(&probe.entry))).collect()
    }

    /// Replaces the whole list or, on any error, nothing. This blocks.
    pub(crate) fn replace(&self, mut list: ProbeList) -> Result<(), ApiError> {
        let file = lock(&self.file);
        let old = self.probes();
        for (name, entry) in &mut list {
            if let Some(known) = old.iter().find(|probe| probe.name == name.trim()) {
                entry.fingerprint = entry.fingerprint.take().or_else(|| known.entry.fingerprint.clone());
                entry.token = entry.token.take().or_else(|| known.entry.token.clone());
            }
        }
        let new = self.build(&list).map_err(ApiError::bad_request)?;
        let probes = new.iter().map(|probe| (probe.name.clone(), probe.entry.clone())).collect();
        file.write(&SavedList { probes, settings_digest: self.settings_digest.clone() })
            .map_err(ApiError::internal)?;
        tracing::info!(probes = new.len(), "the probe list was replaced");
        *lock(&self.probes) = new;
        Ok(())
    }

    fn build(&self, list: &ProbeList) -> Result<Probes, String> {
        if list.len() > MAX_SERVERS {
            return Err(format!("a middleware reads at most {MAX_SERVERS} probes; split the stack"));
        }
        let probe = |(name, entry): (&String, _)| {
            self.probe(name.trim(), entry).map_err(|error| format!("probe {name:?}: {error}"))
        };
        let mut probes = list.iter().map(probe).collect::<Result<Vec<_>, _>>()?;
        probes.sort_by(|a, b| a.name.cmp(&b.name));
        match probes.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => Err(format!("probe {:?} is given twice; rename one", pair[0].name)),
            None => Ok(probes.into()),
        }
    }

    /// A probe whose entry did not change keeps its connection and its fetches.
    fn probe(&self, name: &str, given: &ProbeEntry) -> Result<Arc<Probe>, Box<dyn Error>> {
        let (entry, endpoint) = self.defaults.resolve(name, given)?;
        Ok(match self.probes().iter().find(|probe| probe.name == name && probe.entry == entry) {
            Some(unchanged) => Arc::clone(unchanged),
            None => Arc::new(Probe::new(name, entry, Link::new(endpoint)?, Arc::clone(&self.pace))),
        })
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
