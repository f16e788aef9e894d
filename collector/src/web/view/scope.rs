//! The time range and the filters of a page, which live in its URL.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::page::Tab;
use super::{Cell, Page, format, link};
use crate::analysis::known;
use crate::time::{self, DAY_S, HOUR_S, MINUTE_S};
use crate::traffic::{Dimension, Filter, Inquiry, Question, TrafficRow};
use crate::web::App;
use crate::{Error, Result};

pub(super) const RANGE_PARAMETERS: [&str; 3] = ["range", "from", "to"];
pub(super) const ALL_DATA: &str = "all";
pub(super) const PRESETS: [(&str, i64); 6] = [
    ("15m", 15 * MINUTE_S),
    ("1h", HOUR_S),
    ("6h", 6 * HOUR_S),
    ("24h", DAY_S),
    ("7d", 7 * DAY_S),
    ("30d", 30 * DAY_S),
];
/// Each is a multiple of a stored resolution, so that a long chart reads few buckets.
const STEPS_S: [i64; 6] = [MINUTE_S, 10 * MINUTE_S, HOUR_S, 6 * HOUR_S, DAY_S, 7 * DAY_S];
const MAX_STEPS: i64 = 200;
/// The rollups by ASN and by client are large at every resolution, so a day of them is read by the hour.
const MAX_DETAILED_STEPS: i64 = 75;
/// The start of the year 2200.
const LATEST: i64 = 7_258_118_400;

/// Reads `range`, or `from` and `to`, and every filter. Other parameters are the page's own.
#[derive(Clone)]
pub(in crate::web) struct Scope {
    /// Unix seconds, in whole minutes. `to` is not included.
    pub from: i64,
    pub to: i64,
    pub filter: Filter,
    /// The start and end of all that is stored.
    pub extent: Option<(i64, i64)>,
    /// `None` for a range of fixed times.
    pub preset: Option<String>,
    /// Which of the filter's names do not exist, for `view/unknown.html`.
    pub notes: Vec<String>,
    /// The filters on what was asked and answered, for a page that can follow them.
    pub(super) fields: Option<Inquiry>,
    pub(super) page: Page,
}

impl FromRequestParts<App> for Scope {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, app: &App) -> Result<Self> {
        let default = if app.site.open_on_all_data { ALL_DATA } else { "1h" };
        let Ok(page) = Page::from_request_parts(head, app).await;
        Self::read(app, page, default).await
    }
}

pub(super) fn is_key_filter(name: &str) -> bool {
    Dimension::ALL.iter().any(|&dimension| dimension != Dimension::Time && dimension.name() == name)
}

impl Scope {
    /// For a page that shows everything until it is given a range.
    pub async fn unbounded(app: &App, page: &Page) -> Result<Self> {
        Self::read(app, page.clone(), ALL_DATA).await
    }

    async fn read(app: &App, page: Page, default: &str) -> Result<Self> {
        let store = &app.collector.store;
        let scope = Self::new(page, default, store.traffic.extent().await?)?;
        let damage = store.traffic.damage(Some(scope.from), Some(scope.to)).await?;
        scope.page.damage.get_or_init(|| damage);
        Ok(Self { notes: known::notes(store, &scope.filter).await?, ..scope })
    }

    pub fn damage_note(&self) -> Option<String> {
        self.page.damage.get()?.note()
    }

    fn new(page: Page, default: &str, extent: Option<(i64, i64)>) -> Result<Self> {
        let asked = Question::from_parameters(
            page.pairs().filter(|(name, _)| is_key_filter(name) || ["from", "to"].contains(name)),
        )?;
        let now = time::now();
        let (first, last) = extent.unwrap_or((now - HOUR_S, now));
        let preset = asked.from.or(asked.to).is_none().then(|| page.parameter("range").unwrap_or(default));
        let (from, to) = match preset {
            None => {
                let to = asked.to.unwrap_or(last);
                (asked.from.unwrap_or(first.min(to - MINUTE_S)), to)
            }
            Some(ALL_DATA) => (first, last),
            Some(name) => {
                let known = PRESETS.iter().find(|(own, _)| *own == name);
                let names = || PRESETS.map(|(name, _)| name).join(", ");
                let (_, length_s) = known
                    .ok_or_else(|| Error::invalid("range", format!("{name:?} is not {} or all", names())))?;
                let to = time::ceil(now, MINUTE_S);
                // A long range starts on a whole step, which spares reading its first minutes one by one.
                (time::floor(to - length_s, step_s(*length_s, MAX_STEPS)), to)
            }
        };
        let from = time::floor(from.clamp(0, LATEST), MINUTE_S);
        let to = time::ceil(to.clamp(0, LATEST), MINUTE_S).max(from + MINUTE_S);
        Ok(Self {
            from,
            to,
            filter: asked.filter,
            extent,
            preset: preset.map(String::from),
            notes: Vec::new(),
            fields: None,
            page,
        })
    }

    /// This scope up to `to`, and its page, with links that ask for the same minutes whenever they are followed.
    pub fn pinned(&self, page: &Page, to: i64) -> (Self, Page) {
        let mut page = page.clone();
        page.parameters.retain(|(name, _)| !RANGE_PARAMETERS.contains(&name.as_str()));
        page.parameters
            .extend([("from", self.from), ("to", to)].map(|(name, at)| (name.into(), time::rfc3339(at))));
        (Self { to, ..self.clone() }, page)
    }

    /// The ends of the range that were chosen, where the others are those of the stored traffic.
    pub fn chosen_ends(&self) -> (Option<i64>, Option<i64>) {
        let is_recent = self.preset.as_deref().is_some_and(|preset| preset != ALL_DATA);
        let has = |name| self.page.parameter(name).is_some();
        ((is_recent || has("from")).then_some(self.from), has("to").then_some(self.to))
    }

    /// The total of the range, filtered. Refine it with `by` and `top`.
    pub fn question(&self) -> Question {
        Question { filter: self.filter.clone(), ..Question::between(self.from, self.to) }
    }

    /// The question for a chart: by time, in steps that suit the range, and by these keys.
    pub fn over_time(&self, keys: &[Dimension]) -> Question {
        let detailed = keys.iter().any(|key| matches!(key, Dimension::Asn | Dimension::Client))
            || !(self.filter.asn.is_empty() && self.filter.client.is_empty());
        let step_s = Some(step_s(self.to - self.from, if detailed { MAX_DETAILED_STEPS } else { MAX_STEPS }));
        Question { step_s, ..self.question().by(&[&[Dimension::Time], keys].concat()) }
    }

    /// How often a page should refresh, unless its range is over.
    pub fn refresh_s(&self) -> Option<u32> {
        let seconds = match self.to - self.from {
            _ if self.extent.is_none() => 2,
            ..=DAY_S => 10,
            _ => 60,
        };
        (self.preset.is_some() || self.to + HOUR_S > time::now()).then_some(seconds)
    }

    /// The parameters that make up the range and the filters.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.page.pairs().filter(|(name, _)| self.is_filter(name) || RANGE_PARAMETERS.contains(name))
    }

    /// Another page, with this range and these filters.
    pub fn link(&self, path: &str) -> String {
        self.link_with(path, &[])
    }

    /// The same, with some parameters added or replaced.
    pub fn link_with(&self, path: &str, parameters: &[(&str, &str)]) -> String {
        let kept = self.pairs().filter(|(name, _)| parameters.iter().all(|(new, _)| new != name));
        link(path, kept.chain(parameters.iter().copied()))
    }

    /// A link of the sub-navigation that keeps the range and the filters.
    pub fn tab(&self, path: &str, label: &str) -> Tab {
        Tab { href: self.link(path), ..self.page.tab(path, label) }
    }

    /// The page about one location, ASN, country or client. For other keys, the overview filtered by it.
    pub fn drill_down(&self, dimension: Dimension, value: &str) -> String {
        use Dimension::{Asn, Client, Country, Location};
        let name = dimension.name();
        let page = if matches!(dimension, Location | Asn | Country | Client) { name } else { "" };
        self.link_with(&format!("/{page}"), &[(name, value)])
    }

    /// One key of a row, named for people and linked to its page.
    pub fn cell(&self, dimension: Dimension, row: &TrafficRow) -> Cell {
        let known = |value: Option<&str>| match value {
            Some(value) => Cell::text(value).link(self.drill_down(dimension, value)).class("name"),
            None => Cell::text("Unknown").csv("").link(self.drill_down(dimension, "unknown")),
        };
        match dimension {
            Dimension::Time => row.time.map_or_else(Cell::none, Cell::time),
            Dimension::Location => known(row.location.as_deref()),
            Dimension::Server => match (&row.location, &row.server) {
                (Some(location), Some(server)) => self.server_cell(location, server),
                (_, server) => known(server.as_deref()),
            },
            Dimension::Anycast => known(row.anycast.as_deref()),
            Dimension::Service => known(row.service.as_deref()),
            Dimension::IpVersion => {
                let version = row.ip_version.unwrap_or_default().to_string();
                Cell::text(format!("IPv{version}")).link(self.drill_down(dimension, &version)).csv(version)
            }
            Dimension::Asn => self.asn_cell(row.asn.unwrap_or(-1), row.as_name.as_deref()),
            Dimension::Country => match row.country.as_ref().and_then(Option::as_deref) {
                Some(code) => self.country_cell(code),
                None => known(None),
            },
            Dimension::Subregion => known(row.subregion.flatten()),
            Dimension::Region => known(row.region.flatten()),
            Dimension::Client => match row.client.as_ref().and_then(Option::as_deref) {
                Some(client) => known(Some(client)).class("mono nowrap"),
                None => Cell::text("No address kept").csv("").class("muted"),
            },
        }
    }

    /// Its link names the location too, since another one may have a server of this name.
    pub fn server_cell(&self, location: &str, server: &str) -> Cell {
        if server.is_empty() {
            return Cell::text("No server kept").csv("").class("muted");
        }
        Cell::text(server)
            .link(self.link_with("/", &[("location", location), ("server", server)]))
            .class("name")
    }

    pub fn asn_cell(&self, asn: i64, name: Option<&str>) -> Cell {
        Cell::text(format::asn(asn))
            .detail(name.unwrap_or_default())
            .link(self.drill_down(Dimension::Asn, &asn.to_string()))
            .class("clip")
    }

    pub fn country_cell(&self, code: &str) -> Cell {
        Cell::text(format::country(code))
            .csv(code)
            .link(self.drill_down(Dimension::Country, code))
            .class("clip")
    }
}

fn step_s(length_s: i64, max_steps: i64) -> i64 {
    let fitting = STEPS_S.into_iter().find(|step_s| length_s / step_s <= max_steps);
    fitting.unwrap_or_else(|| time::ceil(length_s / max_steps, DAY_S))
}
