//! The controls for a page's time range and filters. They keep the page's own parameters.

use askama::Template;

use super::field::Field;
use super::page::Tab;
use super::scope::{ALL_DATA, PRESETS, RANGE_PARAMETERS};
use super::{Page, Scope, format, link};
use crate::enrich::Country;
use crate::traffic;
use crate::traffic::selection::places;

/// The parameters that say which rows of a list to show, and so hold for one range and filter alone.
const POSITIONS: [&str; 2] = ["offset", "before"];
/// Each filter, an example of it, and whether it has a field while it is not set.
const FILTERS: [(&str, &str, bool); 10] = [
    ("location", "", true),
    ("server", "", true),
    ("anycast", "a or a4", true),
    ("service", "a", false),
    ("ip_version", "", true),
    ("asn", "64500", true),
    ("country", "NL", true),
    ("subregion", "", false),
    ("region", "", true),
    ("client", "192.0.2.0/24", true),
];
/// The same for the fields that are always offered, on a page that can follow them.
const FIELDS: [(&str, &str); 5] = [
    ("zone", "example"),
    ("domain", "shop.example"),
    ("qtype", "AAAA"),
    ("rcode", "NXDOMAIN"),
    ("transport", "tcp"),
];

type Pairs<'a> = Vec<(&'a str, &'a str)>;

#[derive(Template)]
#[template(path = "view/picker.html")]
pub(in crate::web) struct Picker<'a> {
    scope: &'a Scope,
    filters: Option<Filters<'a>>,
    presets: Vec<Tab>,
    times: [Field; 2],
    /// What the form of the range sends along.
    kept: Pairs<'a>,
    is_wrong: bool,
}

struct Filters<'a> {
    chips: Vec<Chip<'a>>,
    fields: Vec<Field>,
    kept: Pairs<'a>,
    is_wrong: bool,
}

struct Chip<'a> {
    name: &'a str,
    value: &'a str,
    /// The link that removes it.
    without: String,
}

fn unpaged(page: &Page) -> impl Iterator<Item = (&str, &str)> {
    page.pairs().filter(|(name, _)| !POSITIONS.contains(name))
}

impl Scope {
    pub fn picker(&self) -> Picker<'_> {
        Picker { filters: Some(Filters::new(self)), ..self.range_picker() }
    }

    /// For a page that has no use for the range.
    pub fn filter_picker(&self) -> Picker<'_> {
        Picker { presets: Vec::new(), ..self.picker() }
    }

    /// For a page that has no use for the filters.
    pub fn range_picker(&self) -> Picker<'_> {
        let page = &self.page;
        let kept = Vec::from_iter(unpaged(page).filter(|(name, _)| !RANGE_PARAMETERS.contains(name)));
        let preset = |name: &'static str| Tab {
            href: link(&page.path, kept.iter().copied().chain([("range", name)])),
            label: if name == ALL_DATA { "All".into() } else { name.into() },
            current: self.preset.as_deref() == Some(name),
            count: 0,
        };
        Picker {
            scope: self,
            filters: None,
            presets: PRESETS.iter().map(|(name, _)| *name).chain([ALL_DATA]).map(preset).collect(),
            times: [page.time_field("from", self.from), page.time_field("to", self.to)],
            is_wrong: page.mistake("from").or(page.mistake("to")).is_some(),
            kept,
        }
    }
}

impl<'a> Filters<'a> {
    fn new(scope: &'a Scope) -> Self {
        let (page, is_filter) = (&scope.page, |name: &str| scope.is_filter(name));
        let chip = |pair @ (name, value)| Chip {
            name,
            value,
            without: link(&page.path, unpaged(page).filter(|other| *other != pair)),
        };
        let mut fields = Vec::new();
        let of_fields = traffic::Field::ALL
            .into_iter()
            .chain([traffic::Field::Under])
            .filter(|field| is_filter(field.name()))
            .map(|field| {
                let offered = FIELDS.iter().find(|(name, _)| *name == field.name());
                (field.name(), offered.map_or("", |(_, example)| example), offered.is_some())
            });
        for (name, example, is_offered) in FILTERS.into_iter().chain(of_fields) {
            let mut values =
                Vec::from_iter(page.typed().filter(|(own, _)| *own == name).map(|(_, value)| value));
            if values.is_empty() && is_offered {
                values.push("");
            }
            fields.extend(values.into_iter().map(|value| filter_field(page, name, value).example(example)));
        }
        Self {
            chips: page.typed().filter(|(name, _)| is_filter(name)).map(chip).collect(),
            fields,
            kept: unpaged(page).filter(|(name, _)| !is_filter(name)).collect(),
            is_wrong: page.mistakes.iter().any(|mistake| is_filter(&mistake.name)),
        }
    }
}

fn filter_field(page: &Page, name: &str, value: &str) -> Field {
    let field = page.field_with(name, value);
    match name {
        "ip_version" => field.options([("", "Both"), ("4", "IPv4"), ("6", "IPv6")]),
        "region" => {
            field.option("", "All").options(places(Country::region).into_iter().map(|name| (name, name)))
        }
        _ => field,
    }
}
