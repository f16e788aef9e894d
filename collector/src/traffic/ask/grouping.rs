//! Mapping stored keys to the groups of a question.
//!
//! A group is a [`Key`] too: where several ids fall into one group, the first stands for all.

use std::collections::BTreeMap;

use catchment_protocol::anycast::split_label;

use super::answer::TrafficRow;
use super::field::{Field, Value};
use super::inquiry::Inquiry;
use super::question::{Dimension, Question};
use super::rows::Keys;
use super::selection::{self, countries};
use crate::enrich::Country;
use crate::model::{Catalog, Client, Fields, Key};

/// The group of each id of one field.
pub(super) struct IdGroups(Vec<u16>);

impl IdGroups {
    /// `entries` gives each id with what it is grouped under.
    fn new<G: Ord>(entries: impl Iterator<Item = (u16, G)>) -> Self {
        let (mut groups, mut firsts) = (Vec::new(), BTreeMap::new());
        for (id, group) in entries {
            groups.resize(groups.len().max(usize::from(id) + 1), 0);
            groups[usize::from(id)] = *firsts.entry(group).or_insert(id);
        }
        Self(groups)
    }

    #[inline]
    pub fn get(&self, id: u16) -> u16 {
        self.0.get(usize::from(id)).copied().unwrap_or(0)
    }
}

/// Id 0, which a rollup has for a field that it leaves out, and then the named ones.
fn with_blank<'a>(named: impl Iterator<Item = (u16, &'a str)>) -> impl Iterator<Item = (u16, &'a str)> {
    [(0, "")].into_iter().chain(named)
}

pub(super) struct Grouping<'a> {
    question: &'a Question,
    catalog: &'a Catalog,
    pub locations: IdGroups,
    pub servers: IdGroups,
    anycasts: IdGroups,
    countries: IdGroups,
    /// The location of each server whose name another one has too.
    namesakes: BTreeMap<u16, &'a str>,
    by_asn: bool,
    by_client: bool,
    by_prefix: bool,
}

impl<'a> Grouping<'a> {
    pub fn new(question: &'a Question, catalog: &'a Catalog) -> Self {
        let each_apart = |dimension, ids: &mut dyn Iterator<Item = &u16>| {
            IdGroups::new(
                [&0].into_iter().chain(ids).map(|&id| (id, question.groups_by(dimension).then_some(id))),
            )
        };
        Self {
            question,
            catalog,
            locations: each_apart(Dimension::Location, &mut catalog.locations.keys()),
            servers: each_apart(Dimension::Server, &mut catalog.servers.keys()),
            namesakes: namesakes(catalog),
            anycasts: anycast_groups(question, catalog),
            countries: country_groups(question),
            by_asn: question.groups_by(Dimension::Asn),
            by_client: question.groups_by(Dimension::Client),
            by_prefix: false,
        }
    }

    pub fn of(inquiry: &'a Inquiry, catalog: &'a Catalog) -> Self {
        Self { by_prefix: inquiry.groups_by(Field::Prefix), ..Self::new(&inquiry.question, catalog) }
    }

    #[inline]
    pub fn group(&self, key: &Key) -> Key {
        Key {
            location: self.locations.get(key.location),
            country: self.countries.get(key.country),
            server: self.servers.get(key.server),
            anycast: self.anycasts.get(key.anycast),
            client: match (self.by_client, self.by_prefix) {
                (true, _) => key.client,
                (false, true) => key.client.prefix(),
                (false, false) => Client::default(),
            },
            asn: if self.by_asn { key.asn } else { 0 },
            rtt_band: if self.question.percentiles { key.rtt_band } else { 0 },
        }
    }

    /// A server's location is given unasked where its name alone would not tell which one it is.
    pub fn location_name(&self, id: u16, server: u16) -> Option<String> {
        let name = || self.catalog.locations.get(&id).cloned().unwrap_or_default();
        let of_server = || self.namesakes.get(&server).map(|&name| name.into());
        self.question.groups_by(Dimension::Location).then(name).or_else(of_server)
    }

    pub fn server_name(&self, id: u16) -> Option<String> {
        let name = || self.catalog.servers.get(&id).map(|(_, name)| name.clone()).unwrap_or_default();
        self.question.groups_by(Dimension::Server).then(name)
    }

    /// Writes a group's keys, but for its time and AS name, into its row.
    pub fn label(&self, key: &Key, row: &mut TrafficRow) {
        let by = |dimension| self.question.groups_by(dimension);
        let label = self.catalog.anycasts.get(&key.anycast).map_or("", String::as_str);
        let (service, ip_version) = split_label(label).unwrap_or_default();
        let country = Country::from_bits(key.country);
        row.location = self.location_name(key.location, key.server);
        row.server = self.server_name(key.server);
        row.anycast = by(Dimension::Anycast).then(|| label.into());
        row.service = by(Dimension::Service).then(|| service.into());
        row.ip_version = by(Dimension::IpVersion).then_some(ip_version);
        row.asn = self.by_asn.then(|| if key.asn == 0 { -1 } else { key.asn.into() });
        row.country = by(Dimension::Country).then(|| country.map(|country| country.code().into()));
        row.country_name = country.filter(|_| by(Dimension::Country)).and_then(|country| country.name());
        row.subregion = by(Dimension::Subregion).then(|| country.and_then(|country| country.subregion()));
        row.region = by(Dimension::Region).then(|| country.and_then(|country| country.region()));
        row.client = self.by_client.then(|| key.client.is_kept().then(|| key.client.source().to_string()));
    }

    /// A group's prefix, if that is a key.
    pub fn prefix(&self, key: &Key) -> Option<Option<String>> {
        self.by_prefix.then(|| key.client.is_kept().then(|| key.client.prefix().source().to_string()))
    }

    /// A group's keys, but for its time and AS name. `value` is asked for each field in turn.
    pub fn keys(&self, key: &Key, fields: &[Field], mut value: impl FnMut(Field) -> Value) -> Keys {
        let values = fields.iter().map(|&field| match (field, value(field)) {
            (Field::Prefix, _) => (field, self.prefix(key).flatten().map_or(Value::None, Value::Text)),
            other => other,
        });
        let mut keys = Keys { values: values.collect(), ..Keys::default() };
        self.label(key, &mut keys.traffic);
        keys
    }
}

/// The fields of the stored keys that a question reads.
pub(super) fn fields(question: &Question) -> Fields {
    selection::fields(&question.filter, grouped_fields([question].into_iter()))
}

/// The fields that any of these questions tells apart.
pub(super) fn grouped_fields<'a>(mut questions: impl Iterator<Item = &'a Question> + Clone) -> Fields {
    use Dimension::{Anycast, Asn, Client, Country, IpVersion, Region, Server, Service, Subregion};
    let by = |keys: &[Dimension]| {
        questions.clone().any(|question| keys.iter().any(|&key| question.groups_by(key)))
    };
    Fields {
        client: by(&[Client]),
        asn: by(&[Asn]),
        country: by(&[Country, Subregion, Region]),
        server: by(&[Server]),
        anycast: by(&[Anycast, Service, IpVersion]),
        rtt_band: questions.any(|question| question.percentiles),
    }
}

fn namesakes(catalog: &Catalog) -> BTreeMap<u16, &str> {
    let mut uses = BTreeMap::<&str, usize>::new();
    catalog.servers.values().for_each(|(_, name)| *uses.entry(name).or_default() += 1);
    let shared = catalog.servers.iter().filter(|(_, (_, name))| uses[name.as_str()] > 1);
    shared.filter_map(|(&id, (location, _))| Some((id, catalog.locations.get(location)?.as_str()))).collect()
}

fn anycast_groups(question: &Question, catalog: &Catalog) -> IdGroups {
    let labels = with_blank(catalog.anycasts.iter().map(|(&id, label)| (id, label.as_str())));
    IdGroups::new(labels.map(|(id, label)| {
        let (service, version) = split_label(label).unwrap_or_default();
        let by = |dimension| question.groups_by(dimension) || question.groups_by(Dimension::Anycast);
        (id, (by(Dimension::Service).then_some(service), by(Dimension::IpVersion).then_some(version)))
    }))
}

fn country_groups(question: &Question) -> IdGroups {
    IdGroups::new([None].into_iter().chain(countries().map(Some)).map(|country| {
        let group = (
            question.groups_by(Dimension::Country).then_some(country),
            question.groups_by(Dimension::Subregion).then(|| country.and_then(Country::subregion)),
            question.groups_by(Dimension::Region).then(|| country.and_then(Country::region)),
        );
        (country.map_or(0, Country::to_bits), group)
    }))
}
