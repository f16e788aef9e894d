//! The flags that all reports share: a time range, filters and the format.

use std::collections::BTreeSet;

use anyhow::{Context, bail};
use catchment_protocol::anycast::{OTHER, label, split_label};

use crate::analysis::sheet::Report;
use crate::storage::Storage;
use crate::time::{self, DAY_S, HOUR_S, MINUTE_S};
use crate::traffic::Question;

/// A terminal shows this many rows unless it is told otherwise. JSON and CSV have all.
const TEXT_ROWS: usize = 25;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(in crate::cli) enum Format {
    #[default]
    Text,
    Json,
    Csv,
}

impl Format {
    pub(super) fn write(self, report: &impl Report) -> anyhow::Result<Vec<u8>> {
        Ok(match self {
            Self::Text => {
                format!("{}\n\n{}", report.introduction().trim_end(), report.sheet().to_text()).into()
            }
            Self::Json => (serde_json::to_string_pretty(report)? + "\n").into(),
            Self::Csv => report.sheet().to_csv()?,
        })
    }
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct Scope {
    /// How to print the report
    #[arg(long, global = true, value_enum, default_value_t)]
    pub format: Format,
    /// The start, such as 2026-04-01 or 2026-04-01T17:30:00Z [default: the first stored]
    #[arg(long, global = true, value_name = "TIME")]
    from: Option<String>,
    /// The end, which is not included [default: the last stored]
    #[arg(long, global = true, value_name = "TIME")]
    to: Option<String>,
    /// The time up to now or to --to, such as 30m, 6h or 7d
    #[arg(long, global = true, value_name = "LENGTH", conflicts_with = "from", value_parser = length_s)]
    last: Option<i64>,
    /// The most rows [default: 25 as text, otherwise all]
    #[arg(long, global = true, value_name = "N")]
    limit: Option<usize>,
    /// Only this location; each filter may be repeated
    #[arg(long, global = true, value_name = "NAME")]
    location: Vec<String>,
    /// Only this server
    #[arg(long, global = true, value_name = "NAME")]
    server: Vec<String>,
    /// Only this anycast, such as a or a4
    #[arg(long, global = true, value_name = "NAME")]
    anycast: Vec<String>,
    /// Only IPv4 or IPv6
    #[arg(long, global = true, value_name = "4|6")]
    ip_version: Vec<String>,
    /// Only this region, such as Africa
    #[arg(long, global = true, value_name = "NAME")]
    region: Vec<String>,
    /// Only this subregion, such as "South America"
    #[arg(long, global = true, value_name = "NAME")]
    subregion: Vec<String>,
    /// Only this country, such as BR
    #[arg(long, global = true, value_name = "CODE")]
    country: Vec<String>,
    /// Only this network; -1 is the unknown one
    #[arg(long, global = true, value_name = "ASN", allow_negative_numbers = true)]
    asn: Vec<String>,
}

impl Scope {
    /// A misspelt name is an error, because an empty report would pass for good news.
    pub(super) async fn question(&self, store: &Storage) -> anyhow::Result<Question> {
        let lists: [(&str, &[String]); 10] = [
            ("from", self.from.as_slice()),
            ("to", self.to.as_slice()),
            ("location", &self.location),
            ("server", &self.server),
            ("anycast", &self.anycast),
            ("ip_version", &self.ip_version),
            ("region", &self.region),
            ("subregion", &self.subregion),
            ("country", &self.country),
            ("asn", &self.asn),
        ];
        let parameters = lists
            .into_iter()
            .flat_map(|(name, values)| values.iter().map(move |value| (name, value.as_str())));
        let mut question = Question { percentiles: true, ..Question::from_parameters(parameters)? };
        question.limit =
            self.limit.unwrap_or(if self.format == Format::Text { TEXT_ROWS } else { usize::MAX });
        if let Some(length_s) = self.last {
            let to = *question.to.get_or_insert(time::ceil(time::now(), MINUTE_S));
            question.from = Some(to - length_s);
        }
        crate::traffic::selection::check_places(&question.filter)?;
        // A name is known from stored traffic, or from the fleet before it has had any.
        let (catalog, fleet, filter) =
            (store.traffic.catalog().await?, store.control.fleet().await?, &question.filter);
        let probes = fleet.locations.values().flat_map(|plan| plan.probes.keys());
        let servers = catalog.servers.values().map(|(_, name)| name).chain(probes);
        let stored = catalog.anycasts.values().filter_map(|label| Some(split_label(label)?.0));
        let services = stored.chain(fleet.anycasts.as_map().keys().map(String::as_str)).chain([OTHER]);
        let anycasts = services.flat_map(|name| [name.into(), label(name, false), label(name, true)]);
        check_names("location", &filter.location, catalog.locations.values().cloned().collect())?;
        check_names("server", &filter.server, servers.cloned().collect())?;
        check_names("anycast", &filter.anycast, anycasts.collect())?;
        Ok(question)
    }
}

fn check_names(kind: &str, names: &[String], known: BTreeSet<String>) -> anyhow::Result<()> {
    match names.iter().find(|name| !known.contains(name.as_str())) {
        Some(name) => bail!("there is no {kind} {name:?}; there are: {}", Vec::from_iter(known).join(", ")),
        None => Ok(()),
    }
}

fn length_s(text: &str) -> anyhow::Result<i64> {
    let units = [('m', MINUTE_S), ('h', HOUR_S), ('d', DAY_S)];
    let length = units.into_iter().find_map(|(unit, unit_s)| {
        Some(i64::from(text.trim().strip_suffix(unit)?.trim().parse::<u16>().ok()?) * unit_s)
    });
    length.context("write minutes, hours or days, such as 30m, 6h or 7d")
}
