//! Settings that change while the collector runs, each a JSON value under a name.

use anyhow::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Control;
use crate::Result;

impl Control {
    /// The value saved under a name, if any.
    pub async fn setting<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let query = sqlx::query_scalar("SELECT value FROM settings WHERE name = ?").bind(name);
        let text: Option<String> = query.fetch_optional(&self.database.readers).await?;
        let value = text.map(|text| serde_json::from_str(&text)).transpose();
        Ok(value.with_context(|| format!("the stored setting {name} is unreadable"))?)
    }

    pub async fn save_setting(&self, name: &str, value: &(impl Serialize + Sync)) -> Result<()> {
        let text = serde_json::to_string(value).map_err(anyhow::Error::from)?;
        let sql = "INSERT OR REPLACE INTO settings (name, value) VALUES (?, ?)";
        sqlx::query(sql).bind(name).bind(text).execute(&self.database.writer).await?;
        Ok(())
    }
}
