//! What is asked: a time range, filters, keys to group by and a page.

use std::net::IpAddr;
use std::str::FromStr;

use catchment_protocol::window::Source;
use serde::{Deserialize, Serialize};

use crate::time::{self, DAY_S, MINUTE_S};
use crate::{Error, Result};

pub const DEFAULT_LIMIT: usize = 1_000;
/// The most rows in one page of an answer over HTTP.
pub const MAX_LIMIT: usize = 100_000;
pub(super) const MAX_FILTER_VALUES: usize = 1_000;
/// What sets a service apart in [`Filter::anycast`], since a filter has no field for them. No name has it.
const SERVICE_MARK: &str = "service=";

/// A key to group or filter by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Time,
    Location,
    Server,
    /// An anycast over one IP version, such as `a4`.
    Anycast,
    /// An anycast over both IP versions, such as `a`.
    Service,
    IpVersion,
    Asn,
    Country,
    Subregion,
    Region,
    Client,
}

impl Dimension {
    pub const ALL: [Self; 11] = [
        Self::Time,
        Self::Location,
        Self::Server,
        Self::Anycast,
        Self::Service,
        Self::IpVersion,
        Self::Asn,
        Self::Country,
        Self::Subregion,
        Self::Region,
        Self::Client,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Location => "location",
            Self::Server => "server",
            Self::Anycast => "anycast",
            Self::Service => "service",
            Self::IpVersion => "ip_version",
            Self::Asn => "asn",
            Self::Country => "country",
            Self::Subregion => "subregion",
            Self::Region => "region",
            Self::Client => "client",
        }
    }
}

impl FromStr for Dimension {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known =
            Self::ALL.into_iter().find(|dimension| dimension.name().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| format!("{text:?} is not one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// Traffic passes if, for each list that is not empty, it matches one of its values.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Filter {
    pub location: Vec<String>,
    pub server: Vec<String>,
    /// Labels such as `a4`, or names such as `a`. [`Filter::add`] puts services here too, as `service=a`.
    /// They count as a list of their own.
    pub anycast: Vec<String>,
    pub ip_version: Vec<u8>,
    /// -1 is the unknown ASN.
    pub asn: Vec<i64>,
    /// Two-letter codes. Here and in the next two, case does not matter and `unknown` is a value.
    pub country: Vec<String>,
    pub subregion: Vec<String>,
    pub region: Vec<String>,
    /// Addresses, or prefixes that match all within them.
    pub client: Vec<Source>,
}

impl Filter {
    pub(crate) fn anycasts(&self) -> impl Iterator<Item = &str> {
        self.anycast.iter().map(String::as_str).filter(|name| !name.starts_with(SERVICE_MARK))
    }

    pub(crate) fn services(&self) -> impl Iterator<Item = &str> {
        self.anycast.iter().filter_map(|name| name.strip_prefix(SERVICE_MARK))
    }

    pub(crate) fn is_by_network(&self) -> bool {
        self.asn.len() + self.country.len() + self.subregion.len() + self.region.len() > 0
    }

    /// Adds a value as it is written in a URL. Numbers, codes and addresses may be comma-separated.
    pub fn add(&mut self, dimension: Dimension, text: &str) -> Result<()> {
        let invalid = |message: String| Error::invalid(dimension.name(), message);
        let list = || text.split(',').map(str::trim).filter(|value| !value.is_empty());
        if list().count() > MAX_FILTER_VALUES {
            return Err(invalid(format!("at most {MAX_FILTER_VALUES} values are allowed")));
        }
        match dimension {
            Dimension::Time => return Err(invalid("use from and to".into())),
            Dimension::Location => self.location.push(text.trim().into()),
            Dimension::Server => self.server.push(text.trim().into()),
            Dimension::Anycast => self.anycast.extend(list().map(String::from)),
            Dimension::Service => self.anycast.extend(list().map(|name| format!("{SERVICE_MARK}{name}"))),
            Dimension::Subregion => self.subregion.extend(list().map(String::from)),
            Dimension::Region => self.region.extend(list().map(String::from)),
            Dimension::Country => self.country.extend(each(list(), country).map_err(invalid)?),
            Dimension::IpVersion => self.ip_version.extend(each(list(), ip_version).map_err(invalid)?),
            Dimension::Asn => self.asn.extend(each(list(), asn).map_err(invalid)?),
            Dimension::Client => self.client.extend(each(list(), client).map_err(invalid)?),
        }
        Ok(())
    }
}

fn each<'a, T>(
    values: impl Iterator<Item = &'a str>,
    parse: fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, String> {
    values.map(|value| parse(value).map_err(|expected| format!("{value:?} is not {expected}"))).collect()
}

fn country(text: &str) -> Result<String, &'static str> {
    let valid = text.eq_ignore_ascii_case("unknown") || crate::enrich::Country::from_code(text).is_some();
    valid.then(|| text.into()).ok_or("a two-letter country code")
}

fn ip_version(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().trim_start_matches("ip").trim_start_matches('v') {
        "4" => Ok(4),
        "6" => Ok(6),
        _ => Err("4 or 6"),
    }
}

fn asn(text: &str) -> Result<i64, &'static str> {
    let number = text.to_ascii_uppercase().trim_start_matches("AS").trim().parse().ok();
    number.filter(|number| (-1..=u32::MAX.into()).contains(number)).ok_or("an AS number, or -1 for unknown")
}

fn client(text: &str) -> Result<Source, &'static str> {
    Ok(match text.trim_matches(['[', ']']).parse().map_err(|_| "an IP address or a prefix")? {
        Source::Prefix(address @ IpAddr::V4(_), 32) | Source::Prefix(address, 128) => Source::Client(address),
        source => source,
    })
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Question {
    /// Unix seconds, rounded down to the minute. `None` is the start of the stored data.
    pub from: Option<i64>,
    /// Not included, and rounded up to the minute. `None` is the end of the stored data.
    pub to: Option<i64>,
    pub filter: Filter,
    pub group_by: Vec<Dimension>,
    /// The length of a row when grouping by time: whole minutes. `None` picks one for the range.
    pub step_s: Option<i64>,
    /// Adds the median and 90th percentile of the RTT, at the price of a larger rollup.
    pub percentiles: bool,
    pub limit: usize,
    pub offset: usize,
}

impl Default for Question {
    /// The total of everything, with no limit on rows.
    fn default() -> Self {
        Self {
            from: None,
            to: None,
            filter: Filter::default(),
            group_by: Vec::new(),
            step_s: None,
            percentiles: false,
            limit: usize::MAX,
            offset: 0,
        }
    }
}

impl Question {
    /// All traffic in `from..to`.
    pub fn between(from: i64, to: i64) -> Self {
        Self { from: Some(from), to: Some(to), ..Self::default() }
    }

    /// This question, grouped by other keys.
    #[must_use]
    pub fn by(&self, group_by: &[Dimension]) -> Self {
        Self { group_by: group_by.to_vec(), ..self.clone() }
    }

    /// This question, for its first rows only.
    #[must_use]
    pub fn top(self, limit: usize) -> Self {
        Self { limit, offset: 0, ..self }
    }

    pub fn groups_by(&self, dimension: Dimension) -> bool {
        self.group_by.contains(&dimension)
    }

    /// Reads the parameters of a URL. Empty values are ignored, and unknown names are errors.
    pub fn from_parameters<'a>(parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        Self::from_parameters_among(parameters, "")
    }

    /// `more` lists the names that the caller reads itself, for the message about an unknown one.
    pub(super) fn from_parameters_among<'a>(
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
        more: &str,
    ) -> Result<Self> {
        let mut question = Self { limit: DEFAULT_LIMIT, ..Self::default() };
        let (mut at, mut last) = (None, None);
        for (name, text) in parameters.into_iter().filter(|(_, text)| !text.trim().is_empty()) {
            let invalid = |message: String| Error::invalid(name, message);
            let number = |range: std::ops::RangeInclusive<usize>| {
                let expected = format!("{text:?} is not a number from {} to {}", range.start(), range.end());
                text.trim()
                    .parse()
                    .ok()
                    .filter(|number| range.contains(number))
                    .ok_or_else(|| invalid(expected))
            };
            match name {
                "from" => question.from = Some(time::parse(text).map_err(invalid)?),
                "to" => question.to = Some(time::parse(text).map_err(invalid)?),
                "last" => last = Some(text),
                "time" => at = Some(time::parse(text).map_err(invalid)?),
                "step" => question.step_s = Some(step(text).map_err(invalid)?),
                "limit" => question.limit = number(1..=MAX_LIMIT)?,
                "offset" => question.offset = number(0..=u32::MAX as usize)?,
                "percentiles" => {
                    question.percentiles =
                        text.parse().map_err(|_| invalid("must be true or false".into()))?;
                }
                "group_by" => {
                    for key in text.split(',').filter(|key| !key.trim().is_empty()) {
                        question.group_by.push(key.parse().map_err(invalid)?);
                    }
                }
                _ => {
                    let others = "from, to, last, group_by, step, percentiles, limit, offset";
                    let dimension =
                        name.parse().map_err(|known| invalid(format!("{known}, {others}{more}")))?;
                    question.filter.add(dimension, text)?;
                }
            }
        }
        if let Some(text) = last {
            let range = time::last(text, question.from, question.to, time::now());
            let (from, to) = range.map_err(|message| Error::invalid("last", message))?;
            (question.from, question.to) = (Some(from), Some(to));
        }
        if question.from.zip(question.to).is_some_and(|(from, to)| from > to) {
            return Err(Error::invalid("to", "is before from; swap them"));
        }
        if let Some(at) = at {
            let step_s = question.step_s.unwrap_or(MINUTE_S);
            let start = time::floor(at, step_s);
            question.from = question.from.max(Some(start));
            question.to = Some(question.to.unwrap_or(i64::MAX).min(start + step_s));
        }
        Ok(question)
    }
}

fn step(text: &str) -> Result<i64, String> {
    let text = text.trim();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit_s = match unit {
        "" | "s" => 1,
        "m" | "minute" => MINUTE_S,
        "h" | "hour" => time::HOUR_S,
        "d" | "day" => DAY_S,
        _ => 0,
    };
    let count = if digits.is_empty() { Some(1) } else { digits.parse::<u32>().ok() };
    let step_s = i64::from(count.unwrap_or(0)) * unit_s;
    let valid = (MINUTE_S..=366 * DAY_S).contains(&step_s) && step_s % MINUTE_S == 0;
    valid
        .then_some(step_s)
        .ok_or_else(|| format!("{text:?} is not whole minutes up to a year, such as 5m, 1h or 1d"))
}
