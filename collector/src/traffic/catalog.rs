//! The names behind the small ids in stored facts.

use std::collections::HashMap;

use sqlx::SqliteConnection;

use super::Traffic;
use crate::database::id_list;
use crate::model::Catalog;
use crate::{Error, Result};

/// The most server names, and the most anycast labels, that one location may ever bring in.
const MAX_NAMES_PER_LOCATION: i64 = 512;

impl Catalog {
    pub(super) async fn load(connection: &mut SqliteConnection) -> Result<Self> {
        let locations = sqlx::query_as("SELECT id, name FROM locations").fetch_all(&mut *connection).await?;
        let servers: Vec<(u16, u16, String)> =
            sqlx::query_as("SELECT id, location, name FROM servers").fetch_all(&mut *connection).await?;
        let anycasts = sqlx::query_as("SELECT id, label FROM anycast_labels").fetch_all(connection).await?;
        Ok(Self {
            locations: locations.into_iter().collect(),
            servers: servers.into_iter().map(|(id, location, name)| (id, (location, name))).collect(),
            anycasts: anycasts.into_iter().collect(),
        })
    }
}

impl Traffic {
    pub async fn catalog(&self) -> Result<Catalog> {
        self.snapshot().await?.catalog().await
    }

    /// The names of those of these ASNs that have one.
    pub async fn as_names(&self, asns: &[i64]) -> Result<HashMap<i64, String>> {
        let sql = "SELECT asn, name FROM as_names WHERE asn IN (SELECT value FROM json_each(?))";
        Ok(sqlx::query_as(sql)
            .bind(id_list(asns))
            .fetch_all(&self.database.readers)
            .await?
            .into_iter()
            .collect())
    }

    /// The id of a server, which is made if it is new.
    pub async fn server_id(&self, location: u16, name: &str) -> Result<u16> {
        let find = "SELECT id FROM servers WHERE location = ?1 AND name = ?2";
        let add = "INSERT INTO servers (location, name) SELECT ?1, ?2
                   WHERE (SELECT count(*) FROM servers WHERE location = ?1) < ?3 ON CONFLICT DO NOTHING";
        self.intern(find, add, location, name, "servers").await
    }

    /// The id of an anycast label, which is made if it is new.
    pub async fn anycast_id(&self, location: u16, label: &str) -> Result<u16> {
        let find = "SELECT id FROM anycast_labels WHERE label = ?2";
        let add = "INSERT INTO anycast_labels (first_location, label) SELECT ?1, ?2
                   WHERE (SELECT count(*) FROM anycast_labels WHERE first_location = ?1) < ?3 ON CONFLICT DO NOTHING";
        self.intern(find, add, location, label, "anycasts").await
    }

    async fn intern(
        &self,
        find: &'static str,
        add: &'static str,
        location: u16,
        name: &str,
        kind: &str,
    ) -> Result<u16> {
        let find =
            || sqlx::query_scalar(find).bind(location).bind(name).fetch_optional(&self.database.readers);
        if let Some(id) = find().await? {
            return Ok(id);
        }
        sqlx::query(add)
            .bind(location)
            .bind(name)
            .bind(MAX_NAMES_PER_LOCATION)
            .execute(&self.database.writer)
            .await?;
        let full =
            || Error::Conflict(format!("its location has named more than {MAX_NAMES_PER_LOCATION} {kind}"));
        find().await?.ok_or_else(full)
    }
}
