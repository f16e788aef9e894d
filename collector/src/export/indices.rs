//! The names of the collector's indices, and the templates that give them their mappings.

use std::fmt;

use anyhow::ensure;
use catchment_protocol::window::{Health, Kinds, Transports};
use chrono::{DateTime, NaiveDate};
use serde_json::{Map, Value, json};

use super::ClusterSettings;
use super::documents::{QUERY_TYPES, RESPONSE_CODES};
use crate::time::DAY_S;

/// Marks, in a mapping's `_meta`, the indices that retention may delete.
pub const MANAGER: &str = "catchment";
const DAY_FORMAT: &str = "%Y.%m.%d";
const MAX_PREFIX_LEN: usize = 100;
/// Above Elasticsearch's own templates (100) and Fleet's (200), which may match the same names.
const TEMPLATE_PRIORITY: u32 = 250;

/// The daily indices that hold one kind of document.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    Traffic,
    Servers,
    Events,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Traffic, Self::Servers, Self::Events];

    pub fn name(self) -> &'static str {
        match self {
            Self::Traffic => "traffic",
            Self::Servers => "servers",
            Self::Events => "events",
        }
    }
}

/// The start of every index name. No prefix's patterns match another prefix's indices.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IndexPrefix(String);

impl IndexPrefix {
    pub fn new(text: &str) -> anyhow::Result<Self> {
        let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit();
        ensure!(
            text.len() <= MAX_PREFIX_LEN
                && text.starts_with(is_plain)
                && text.ends_with(is_plain)
                && text.chars().all(|letter| is_plain(letter) || "-_".contains(letter)),
            "must be 1 to {MAX_PREFIX_LEN} lower-case letters and digits, \
             with '-' or '_' between them"
        );
        for word in Family::ALL.map(Family::name) {
            ensure!(
                text.split('-').skip(1).all(|part| part != word),
                "must not contain \"{word}\", which the collector adds: \
                 the prefix \"dns\" gives dns-{word}-*"
            );
        }
        Ok(Self(text.into()))
    }

    pub fn pattern(&self, family: Family) -> String {
        format!("{}-*", self.template_name(family))
    }

    pub fn template_name(&self, family: Family) -> String {
        format!("{self}-{}", family.name())
    }

    pub fn owner_index(&self) -> String {
        format!("{self}-owner")
    }

    /// The index for a day, which is counted from 1970 in UTC.
    pub fn daily(&self, family: Family, day: i64) -> String {
        let date = DateTime::from_timestamp(day.saturating_mul(DAY_S), 0).unwrap_or_default();
        format!("{}-{}", self.template_name(family), date.format(DAY_FORMAT))
    }

    /// The day of an index, if `daily` could have named it.
    pub fn day_of(&self, index: &str) -> Option<i64> {
        let date = NaiveDate::parse_from_str(index.rsplit('-').next()?, DAY_FORMAT).ok()?;
        let day = date.signed_duration_since(DateTime::UNIX_EPOCH.date_naive()).num_days();
        Family::ALL.iter().any(|&family| self.daily(family, day) == index).then_some(day)
    }
}

impl fmt::Display for IndexPrefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// The settings of an index with this many primary shards.
fn index_settings(settings: &ClusterSettings, shards: u32) -> Value {
    let mut index = json!({"number_of_shards": shards, "codec": "best_compression"});
    match settings.replicas {
        Some(replicas) => index["number_of_replicas"] = replicas.into(),
        None => index["auto_expand_replicas"] = "0-1".into(),
    }
    index
}

pub fn template(prefix: &IndexPrefix, family: Family, settings: &ClusterSettings) -> Value {
    let mut mappings = match family {
        Family::Traffic => traffic_mappings(),
        Family::Servers => server_mappings(),
        Family::Events => event_mappings(),
    };
    mappings["_meta"] = json!({"managed_by": MANAGER});
    mappings["properties"]["timestamp"] = json!({"type": "date"});
    let mut index = index_settings(settings, if family == Family::Traffic { settings.shards } else { 1 });
    // Windows come once a minute, and each refresh makes a segment that must be merged later.
    index["refresh_interval"] = "5s".into();
    json!({
        "index_patterns": [prefix.pattern(family)],
        "priority": TEMPLATE_PRIORITY,
        "template": {"settings": index, "mappings": mappings},
    })
}

pub fn owner_definition(settings: &ClusterSettings) -> Value {
    json!({"settings": index_settings(settings, 1), "mappings": {"dynamic": false}})
}

/// Without a template of its own, a name such as `logs-dns-owner` would fall to Elasticsearch's for data streams.
pub fn owner_template(prefix: &IndexPrefix, settings: &ClusterSettings) -> Value {
    json!({"index_patterns": [prefix.owner_index()], "priority": TEMPLATE_PRIORITY, "template": owner_definition(settings)})
}

fn typed<'a>(kind: &str, names: impl IntoIterator<Item = &'a str>) -> Map<String, Value> {
    names.into_iter().map(|name| (name.to_owned(), json!({"type": kind}))).collect()
}

fn traffic_mappings() -> Value {
    let names =
        ["location", "dns", "row_kind", "prefix", "anycast", "as_name", "country", "subregion", "region"];
    let mut fields = typed("keyword", names);
    fields.extend(typed("ip", ["ip_address"]));
    fields.extend(typed("byte", ["ip_version", "interval_s"]));
    fields.extend(typed(
        "long",
        ["as_number", "queries", "tcp_queries", "RTT_queries", "RTT_weighted_queries"],
    ));
    fields.extend(typed("double", ["RTT_sum", "RTT_min", "RTT_max", "RTT_avg", "RTT_weighted_sum"]));
    json!({
        "dynamic_templates": [{"anycasts": {"match": "anycast_*", "mapping": {"type": "long"}}}],
        "properties": fields,
    })
}

fn server_mappings() -> Value {
    let mut fields = typed("keyword", ["location", "dns", "digest"]);
    fields.extend(typed("boolean", ["partial"]));
    fields.extend(typed("byte", ["interval_s"]));
    let counts =
        ["observed_ms", "queries", "responses", "distinct_clients", "documents", "export_folded_queries"];
    fields.extend(typed("long", counts));
    let transports = || Transports::default().named().map(|(name, _)| name).collect();
    let coded =
        |codes: &[(u32, &'static str)]| codes.iter().map(|&(_, name)| name).chain(["other"]).collect();
    let groups: [(&str, Vec<&str>); 6] = [
        ("queries_by_transport", transports()),
        ("responses_by_transport", transports()),
        ("kinds", Kinds::default().named().map(|(name, _)| name).collect()),
        ("health", Health::default().named().map(|(name, _)| name).collect()),
        ("qtypes", coded(QUERY_TYPES)),
        ("rcodes", coded(RESPONSE_CODES)),
    ];
    fields.extend(groups.map(|(group, names)| (group.into(), json!({"properties": typed("long", names)}))));
    json!({"dynamic": false, "properties": fields})
}

fn event_mappings() -> Value {
    let mut fields = typed("keyword", ["kind", "location", "dns"]);
    fields.extend(typed("text", ["message"]));
    json!({"dynamic": false, "properties": fields})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_name_of_a_daily_index_has_a_day() {
        let prefix = IndexPrefix::new("dns").unwrap();
        assert_eq!(prefix.daily(Family::Traffic, 20_544), "dns-traffic-2026.04.01");
        assert_eq!(prefix.day_of("dns-events-2026.04.01"), Some(20_544));
        let others =
            ["dns-traffic-2026.4.1", "dns-traffic-old-2026.04.01", "dns2-traffic-2026.04.01", "dns-owner"];
        assert_eq!(others.map(|index| prefix.day_of(index)), [None; 4]);
    }
}
