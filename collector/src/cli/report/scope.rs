//! The flags that all reports share: a time range, filters and the format.

use crate::analysis::known;
use crate::analysis::report::Report;
use crate::sheet::spreadsheet::Reader;
use crate::storage::Storage;
use crate::time::{self, MINUTE_S};
use crate::traffic::Question;

/// A terminal shows this many rows unless it is told otherwise. JSON and CSV have all.
const TEXT_ROWS: usize = 25;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(in crate::cli) enum Format {
    #[default]
    Text,
    Json,
    Csv,
    /// CSV with the mark without which Excel garbles accents
    Excel,
}

impl Format {
    pub(super) fn reader(self) -> Reader {
        if self == Self::Excel { Reader::Spreadsheet } else { Reader::Script }
    }

    pub(super) fn write(self, report: &impl Report) -> anyhow::Result<Vec<u8>> {
        Ok(match self {
            Self::Text => {
                format!("{}\n\n{}", report.introduction().trim_end(), report.sheet().to_text()).into()
            }
            Self::Json => (serde_json::to_string_pretty(report)? + "\n").into(),
            Self::Csv | Self::Excel => report.sheet().to_csv(self.reader()),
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
    #[arg(long, global = true, value_name = "LENGTH", conflicts_with = "from", value_parser = time::length_s)]
    last: Option<i64>,
    /// A UTC day or month: today, yesterday, this-month, last-month, 2026-04 or 2026-04-01
    #[arg(long, global = true, value_name = "WHEN", conflicts_with_all = ["from", "to", "last"])]
    #[arg(aliases = ["month", "day"], value_parser = |text: &str| time::period(text, time::now()))]
    period: Option<(i64, i64)>,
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
        if let Some((from, to)) = self.period {
            (question.from, question.to) = (Some(from), Some(to));
        }
        known::check(store, &question.filter).await?;
        Ok(question)
    }
}
