//! The address databases in use, which follow their files.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, ensure};
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Country;
use super::ranges::Ranges;
use super::table::Table;

/// Where an address belongs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Network {
    /// Never 0.
    pub asn: Option<u32>,
    pub country: Option<Country>,
}

/// One database file, and the version of it that is in use.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct DatabaseStatus {
    pub path: String,
    /// `pyasn`, `csv`, or `mmdb` with the file's own name for its type.
    pub format: String,
    /// The address ranges that have an ASN.
    pub asn_ranges: usize,
    /// The address ranges that have a country.
    pub country_ranges: usize,
    /// When its maker built it, if the file says.
    pub built: Option<DateTime<Utc>>,
    pub loaded: DateTime<Utc>,
    /// Why the file that is now at `path` could not replace the version in use.
    pub error: Option<String>,
}

/// The ASN and country databases. Either may be absent.
#[derive(Default)]
pub struct AddressDatabases {
    asn: Option<Arc<Database>>,
    country: Option<Arc<Database>>,
}

impl AddressDatabases {
    /// Reads the files. One that has both ASNs and countries stands in for a missing other.
    pub fn open(asn: Option<PathBuf>, country: Option<PathBuf>) -> anyhow::Result<Self> {
        let open = |path: Option<PathBuf>, needs| path.map(|path| Database::open(path, needs)).transpose();
        if asn == country {
            let both = open(asn, Needs::Both)?;
            return Ok(Self { asn: both.clone(), country: both });
        }
        let (asn, country) = (open(asn, Needs::Asns)?, open(country, Needs::Countries)?);
        Ok(Self { asn: asn.clone().or(country.clone()), country: country.or(asn) })
    }

    /// Reads every file that has changed. This blocks, but lookups go on meanwhile.
    pub fn reload_if_changed(&self) {
        self.files().for_each(Database::reload_if_changed);
    }

    /// One entry for each file; none without a database.
    pub fn status(&self) -> Vec<DatabaseStatus> {
        self.files().map(|database| database.state().status.clone()).collect()
    }

    /// The databases as they are now. A reload does not affect it.
    pub fn lookup(&self) -> Lookup {
        let [asn, country] = [&self.asn, &self.country]
            .map(|database| database.as_ref().map(|database| Arc::clone(&database.state().table)));
        Lookup { asn, country }
    }

    fn files(&self) -> impl Iterator<Item = &Database> {
        let is_apart = |country: &&Database| self.asn.as_ref().is_none_or(|asn| asn.path != country.path);
        self.asn.as_deref().into_iter().chain(self.country.as_deref().filter(is_apart))
    }
}

/// Answers for one batch of addresses.
#[derive(Clone, Default)]
pub struct Lookup {
    asn: Option<Arc<Table>>,
    country: Option<Arc<Table>>,
}

impl Lookup {
    pub fn network(&mut self, address: IpAddr) -> Network {
        let value = |ranges: Option<&Ranges>| ranges.map_or(0, |ranges| ranges.get(address));
        let asn = value(self.asn.as_ref().and_then(|table| table.asns.as_ref()));
        let country = value(self.country.as_ref().and_then(|table| table.countries.as_ref()));
        Network { asn: (asn != 0).then_some(asn), country: Country::from_bits(country as u16) }
    }

    /// The network of each address. It looks them up in sorted order, in which each is near the one before
    /// in memory; in a flood's own order, nearly every step would miss the processor's caches.
    pub(crate) fn networks(
        &mut self,
        addresses: impl ExactSizeIterator<Item = Option<IpAddr>>,
    ) -> Vec<Network> {
        let mut networks = vec![Network::default(); addresses.len()];
        let (mut ipv4, mut ipv6) = (Vec::with_capacity(networks.len()), Vec::new());
        for (address, position) in addresses.zip(0u32..) {
            match address {
                Some(IpAddr::V4(address)) => ipv4.push((address.to_bits(), position)),
                Some(IpAddr::V6(address)) => ipv6.push((address.to_bits(), position)),
                None => {}
            }
        }
        ipv4.sort_unstable_by_key(|&(bits, _)| bits);
        for (bits, position) in ipv4 {
            networks[position as usize] = self.network(Ipv4Addr::from_bits(bits).into());
        }
        ipv6.sort_unstable_by_key(|&(bits, _)| bits);
        for (bits, position) in ipv6 {
            networks[position as usize] = self.network(Ipv6Addr::from_bits(bits).into());
        }
        networks
    }

    pub fn as_name(&self, asn: u32) -> Option<&str> {
        let mut tables = self.asn.iter().chain(&self.country);
        tables.find_map(|table| table.as_names.get(&asn)).map(|name| &**name)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Needs {
    Asns,
    Countries,
    Both,
}

/// Changes when a file is replaced or written to, even if its modification time is put back.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

struct Database {
    path: PathBuf,
    needs: Needs,
    state: Mutex<State>,
}

struct State {
    tried: Stamp,
    table: Arc<Table>,
    status: DatabaseStatus,
}

impl Database {
    fn open(path: PathBuf, needs: Needs) -> anyhow::Result<Arc<Self>> {
        let state = State::load(&path, needs)
            .with_context(|| format!("cannot use the address database {}", path.display()))?;
        Ok(Arc::new(Self { path, needs, state: Mutex::new(state) }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        crate::held(self.state.lock())
    }

    fn reload_if_changed(&self) {
        let now = stamp(&self.path);
        if std::mem::replace(&mut self.state().tried, now) == now {
            return;
        }
        match State::load(&self.path, self.needs) {
            Ok(state) => {
                tracing::info!(path = %self.path.display(), "loaded a new address database");
                *self.state() = state;
            }
            Err(error) => {
                let error = format!("{error:#}");
                tracing::warn!(path = %self.path.display(), error, "keeping the previous address database");
                self.state().status.error = Some(error);
            }
        }
    }
}

impl State {
    fn load(path: &Path, needs: Needs) -> anyhow::Result<Self> {
        let tried = stamp(path);
        let table = super::file::read(path)?;
        ensure!(needs == Needs::Countries || table.asns.is_some(), "it holds no ASNs; name an ASN database");
        ensure!(
            needs == Needs::Asns || table.countries.is_some(),
            "it holds no countries; name a country or city database"
        );
        let status = DatabaseStatus {
            path: path.display().to_string(),
            format: table.format.clone(),
            asn_ranges: table.asns.as_ref().map_or(0, Ranges::count),
            country_ranges: table.countries.as_ref().map_or(0, Ranges::count),
            built: table.built,
            loaded: Utc::now(),
            error: None,
        };
        Ok(Self { tried, table: Arc::new(table), status })
    }
}

#[cfg(test)]
mod tests;
