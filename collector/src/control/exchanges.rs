//! Internet exchanges, the networks present at them, and where the operator is and peers.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use sqlx::SqliteExecutor;

use super::Control;
use super::changes::Subject;
use crate::enrich::Country;
use crate::{Error, Result};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Exchange {
    /// Its id in PeeringDB.
    pub id: u32,
    pub name: String,
    pub city: Option<String>,
    pub country: Option<Country>,
    /// Each ASN present, and whether any of its ports uses the route server, if that is known.
    pub members: BTreeMap<u32, Option<bool>>,
}

impl Control {
    /// Every exchange, by id.
    pub async fn exchanges(&self) -> Result<Vec<Exchange>> {
        read(&self.database.readers).await
    }

    /// Replaces all exchanges with what `edit` makes of them. It also gives the detail for the log.
    pub async fn change_exchanges(
        &self,
        edit: impl FnOnce(Vec<Exchange>) -> (Vec<Exchange>, String),
    ) -> Result<()> {
        let mut change = self.begin_change(Subject::Exchanges).await?;
        let (exchanges, detail) = edit(read(change.connection()).await?);
        sqlx::query("DELETE FROM exchanges").execute(change.connection()).await?;
        // One statement for all, because windows wait to be committed meanwhile.
        let rows = exchanges.iter().map(|Exchange { id, name, city, country, members }| {
            (id, name, city, country.as_ref().map(Country::code), members)
        });
        let rows = serde_json::to_string(&rows.collect::<Vec<_>>()).map_err(anyhow::Error::from)?;
        let sql = "INSERT OR REPLACE INTO exchanges (id, name, city, country, members)
                   SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3, value -> 4 FROM json_each(?)";
        sqlx::query(sql).bind(rows).execute(change.connection()).await?;
        change.commit("exchanges_loaded", [detail]).await
    }

    /// The ids of the exchanges of each location that is not retired, also of those that have none.
    pub async fn location_exchanges(&self) -> Result<BTreeMap<String, BTreeSet<u32>>> {
        let sql = "SELECT name, exchange FROM locations LEFT JOIN location_exchanges ON location = id
                   WHERE NOT retired";
        let rows: Vec<(String, Option<u32>)> = sqlx::query_as(sql).fetch_all(&self.database.readers).await?;
        let mut locations = BTreeMap::<_, BTreeSet<_>>::new();
        for (location, exchange) in rows {
            locations.entry(location).or_default().extend(exchange);
        }
        Ok(locations)
    }

    pub async fn set_location_exchanges(&self, location: &str, exchanges: &[u32]) -> Result<()> {
        let mut change = self.begin_change(Subject::Exchanges).await?;
        let find =
            sqlx::query_scalar("SELECT id FROM locations WHERE name = ? AND NOT retired").bind(location);
        let id: u16 = find
            .fetch_optional(change.connection())
            .await?
            .ok_or_else(|| Error::NotFound(format!("there is no location {location:?}; add it first")))?;
        let sql = "DELETE FROM location_exchanges WHERE location = $1 RETURNING exchange";
        let old = sqlx::query_scalar(sql).bind(id).fetch_all(change.connection()).await?;
        let sql = "INSERT OR IGNORE INTO location_exchanges SELECT ?, value FROM json_each(?)";
        sqlx::query(sql).bind(id).bind(format!("{exchanges:?}")).execute(change.connection()).await?;
        change
            .commit(
                "exchanges_assigned",
                differs(old, exchanges).then(|| format!("{location}: {exchanges:?}")),
            )
            .await
    }

    /// The ASNs that the operator peers with already.
    pub async fn peers(&self) -> Result<BTreeSet<u32>> {
        let asns: Vec<u32> =
            sqlx::query_scalar("SELECT asn FROM peers").fetch_all(&self.database.readers).await?;
        Ok(asns.into_iter().collect())
    }

    pub async fn set_peers(&self, asns: &[u32]) -> Result<()> {
        let mut change = self.begin_change(Subject::Exchanges).await?;
        let old =
            sqlx::query_scalar("DELETE FROM peers RETURNING asn").fetch_all(change.connection()).await?;
        let sql = "INSERT OR IGNORE INTO peers SELECT value FROM json_each(?)";
        sqlx::query(sql).bind(format!("{asns:?}")).execute(change.connection()).await?;
        let count = BTreeSet::from_iter(asns).len();
        change.commit("peers_set", differs(old, asns).then(|| format!("{count} ASN(s)"))).await
    }
}

fn differs(old: Vec<i64>, new: &[u32]) -> bool {
    BTreeSet::from_iter(old) != new.iter().map(|&number| i64::from(number)).collect()
}

type ExchangeRow = (u32, String, Option<String>, Option<String>, String);

async fn read(executor: impl SqliteExecutor<'_>) -> Result<Vec<Exchange>> {
    let sql = "SELECT id, name, city, country, members FROM exchanges ORDER BY id";
    let rows: Vec<ExchangeRow> = sqlx::query_as(sql).fetch_all(executor).await?;
    let exchanges = rows.into_iter().map(|(id, name, city, country, members)| {
        let members =
            serde_json::from_str(&members).with_context(|| format!("exchange {id} is unreadable"))?;
        Ok(Exchange { id, name, city, country: country.as_deref().and_then(Country::from_code), members })
    });
    exchanges.collect()
}
