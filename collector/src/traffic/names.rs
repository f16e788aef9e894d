//! The AS names of parts. They hardly ever change, so a part refers to one table of them.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::SqliteConnection;

use super::block::for_each_fact;
use super::parts::StoredPart;
use super::snapshot::Snapshot;
use crate::Result;
use crate::database::envelope::BlockKind;
use crate::database::id_list;
use crate::model::AnsweredFact;

/// The ASNs of a part that have no name, as JSON. `None` if it is shorter to keep the names.
pub(super) fn unnamed(facts: &[AnsweredFact], names: &BTreeMap<u32, String>) -> Option<String> {
    let mut asns = Vec::from_iter(facts.iter().map(|fact| fact.key.asn));
    asns.dedup();
    let unnamed = BTreeSet::from_iter(asns.into_iter().filter(|asn| !names.contains_key(asn)).map(i64::from));
    (unnamed.len() < names.len()).then(|| id_list(&Vec::from_iter(unnamed)))
}

/// Stores names that are new or have changed. It must come before the parts that have them.
pub(super) async fn save(connection: &mut SqliteConnection, names: &BTreeMap<u32, String>) -> Result<()> {
    let names = serde_json::to_string(names).map_err(anyhow::Error::from)?;
    for sql in [
        "INSERT INTO former_as_names (asn, last_part, name)
         SELECT asn, (SELECT coalesce(max(id), 0) FROM parts), name
         FROM json_each($1) JOIN as_names ON asn = CAST(key AS INTEGER) WHERE name <> value
         ON CONFLICT DO NOTHING",
        "INSERT OR REPLACE INTO as_names (asn, name) SELECT CAST(key AS INTEGER), value FROM json_each($1)",
    ] {
        sqlx::query(sql).bind(&names).execute(&mut *connection).await?;
    }
    Ok(())
}

impl Snapshot {
    /// Gives a part that has its facts the block of names that it was stored with.
    pub async fn restore_names(&self, stored: &mut StoredPart) -> Result<()> {
        let mut asns = BTreeSet::new();
        let read = for_each_fact(&stored.part.facts, |key, _| _ = asns.insert(i64::from(key.asn)));
        let (Some(unnamed), Ok(())) = (&stored.unnamed, read) else { return Ok(()) };
        let sql = "SELECT asn, coalesce((SELECT former.name FROM former_as_names AS former
                                         WHERE former.asn = as_names.asn AND last_part >= $1
                                         ORDER BY last_part LIMIT 1), name)
                   FROM as_names WHERE asn IN (SELECT value FROM json_each($2) EXCEPT SELECT value FROM json_each($3))";
        let query = sqlx::query_as(sql).bind(stored.id).bind(id_list(&Vec::from_iter(asns))).bind(unnamed);
        let names: Vec<(u32, String)> = query.fetch_all(&mut **self.connection().await).await?;
        stored.part.as_names = BlockKind::AsNames.encode(&BTreeMap::from_iter(names));
        Ok(())
    }
}
