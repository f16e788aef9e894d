//! A question that may also be about what was asked and answered, and which stored data can answer it.

use super::field::{Field, Match, Value};
use super::question::{Dimension, MAX_FILTER_VALUES, Question};
use crate::model::Sampled;
use crate::{Error, Result};

/// What an answer is made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Basis {
    /// Exact sums by client.
    Traffic,
    /// Exact sums by zone.
    Zones,
    Samples,
}

/// A figure to sort by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Figure {
    Queries,
    TcpQueries,
    RttSamples,
    RttMean,
    RttWeighted,
    RttCoverage,
    Responses,
    Nxdomain,
    Servfail,
    Refused,
    Truncated,
    ResponseBytes,
    TimedResponses,
    ResponseTimeSum,
    ResponseTimeMean,
    ResponseTimeP50,
    ResponseTimeP99,
    Samples,
    StandardError,
}

impl Figure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Queries => "queries",
            Self::TcpQueries => "tcp_queries",
            Self::RttSamples => "rtt_samples",
            Self::RttMean => "rtt_mean_ms",
            Self::RttWeighted => "rtt_weighted_ms",
            Self::RttCoverage => "rtt_coverage",
            Self::Responses => "responses",
            Self::Nxdomain => "nxdomain",
            Self::Servfail => "servfail",
            Self::Refused => "refused",
            Self::Truncated => "truncated",
            Self::ResponseBytes => "response_bytes",
            Self::TimedResponses => "timed_responses",
            Self::ResponseTimeSum => "response_time_sum_us",
            Self::ResponseTimeMean => "response_time_mean_ms",
            Self::ResponseTimeP50 => "response_time_p50_ms",
            Self::ResponseTimeP99 => "response_time_p99_ms",
            Self::Samples => "samples",
            Self::StandardError => "standard_error",
        }
    }
}

/// A number that sorts as a figure does which is never negative, and is lowest without one.
#[inline]
pub(super) fn rank_of(figure: Option<f64>) -> u64 {
    figure.map_or(0, |figure| figure.to_bits() + 1)
}

impl Basis {
    const ALL: [Self; 3] = [Self::Traffic, Self::Zones, Self::Samples];

    /// Those of its rows, in the order of their columns.
    #[rustfmt::skip]
    pub fn figures(self) -> &'static [Figure] {
        use Figure::*;
        match self {
            Self::Traffic => &[
                Queries, TcpQueries, RttSamples, RttMean, RttWeighted, RttCoverage,
                Responses, Nxdomain, Servfail, Refused, Truncated, ResponseBytes,
            ],
            Self::Zones => &[
                Queries, Responses, ResponseBytes,
                TimedResponses, ResponseTimeSum, ResponseTimeMean, ResponseTimeP50, ResponseTimeP99,
            ],
            Self::Samples => &[Queries, ResponseBytes, Samples, StandardError],
        }
    }

    fn has(self, field: Field) -> bool {
        match self {
            Self::Traffic => field == Field::Prefix,
            Self::Zones => matches!(field, Field::Zone | Field::Transport | Field::Qtype | Field::Rcode),
            Self::Samples => true,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Inquiry {
    pub question: Question,
    /// The keys beside those of the question.
    pub fields: Vec<Field>,
    /// By default the queries. Rows by time are by time first.
    pub sort: Option<Figure>,
    /// Estimates may rest on fewer samples, so that a page can group them in many ways at once.
    pub is_quick: bool,
    /// Traffic passes if it matches one value of each. A prefix is among the question's clients instead.
    pub(super) filters: Vec<(Field, Vec<Match>)>,
}

impl From<Question> for Inquiry {
    fn from(question: Question) -> Self {
        Self { question, ..Self::default() }
    }
}

impl Inquiry {
    /// Reads the parameters of a URL: those of a [`Question`], any [`Field`] as a filter or a key, and `sort`.
    pub fn from_parameters<'a>(parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        let (mut inquiry, mut rest, mut filters) = (Self::default(), Vec::new(), Vec::new());
        let fields = Field::ALL.map(Field::name).join(", ");
        for (name, text) in parameters.into_iter().filter(|(_, text)| !text.trim().is_empty()) {
            match (name, Field::named(name)) {
                (_, Some(field)) => filters.push((field, text)),
                ("sort", _) => inquiry.sort = Some(figure(text)?),
                ("group_by", _) => {
                    for key in text.split(',').filter(|key| !key.trim().is_empty()) {
                        match (
                            Field::named(key).filter(|&field| field != Field::Under),
                            key.parse::<Dimension>(),
                        ) {
                            (Some(field), _) if inquiry.groups_by(field) => {}
                            (Some(field), _) => inquiry.fields.push(field),
                            (None, Ok(_)) => rest.push((name, key)),
                            (None, Err(known)) => {
                                return Err(Error::invalid(name, format!("{known}, {fields}")));
                            }
                        }
                    }
                }
                _ => rest.push((name, text)),
            }
        }
        inquiry.question = Question::from_parameters_among(rest, &format!(", sort, under, {fields}"))?;
        let has_prefix = filters.iter().any(|&(field, _)| field == Field::Prefix);
        if has_prefix && !inquiry.question.filter.client.is_empty() {
            return Err(Error::invalid("prefix", "cannot go with client; give the narrower of the two"));
        }
        filters.into_iter().try_for_each(|(field, text)| inquiry.add(field, text))?;
        Ok(inquiry)
    }

    /// Adds a value of a filter as it is written in a URL. All but names may be comma-separated.
    pub fn add(&mut self, field: Field, text: &str) -> Result<()> {
        let invalid = |message: String| Error::invalid(field.name(), message);
        if field == Field::Prefix {
            let added = self.question.filter.add(Dimension::Client, text);
            return added.map_err(|_| invalid(format!("{text:?} is not a prefix such as 192.0.2.0/24")));
        }
        let values =
            text.split(|c| c == ',' && field.takes_lists()).map(str::trim).filter(|value| !value.is_empty());
        for value in values {
            let wanted =
                field.parse(value).map_err(|expected| invalid(format!("{value:?} is not {expected}")))?;
            match self.filters.iter_mut().find(|(own, _)| *own == field) {
                Some((_, list)) if list.len() == MAX_FILTER_VALUES => {
                    return Err(invalid(format!("at most {MAX_FILTER_VALUES} values are allowed")));
                }
                Some((_, list)) => list.push(wanted),
                None => self.filters.push((field, vec![wanted])),
            }
        }
        Ok(())
    }

    /// The same for a filter of either kind, by its name.
    pub fn add_named(&mut self, name: &str, text: &str) -> Result<()> {
        match (Field::named(name), name.parse()) {
            (Some(field), _) => self.add(field, text),
            (None, Ok(dimension)) => self.question.filter.add(dimension, text),
            (None, Err(known)) => Err(Error::invalid(
                name,
                format!("{known}, under, {}", Field::ALL.map(Field::name).join(", ")),
            )),
        }
    }

    /// This inquiry, grouped by other keys.
    #[must_use]
    pub fn by(&self, dimensions: &[Dimension], fields: &[Field]) -> Self {
        Self { question: self.question.by(dimensions), fields: fields.to_vec(), ..self.clone() }
    }

    /// This inquiry, for its first rows only.
    #[must_use]
    pub fn top(self, limit: usize) -> Self {
        Self { question: self.question.top(limit), ..self }
    }

    #[must_use]
    pub fn sorted(self, figure: Figure) -> Self {
        Self { sort: Some(figure), ..self }
    }

    /// This inquiry without one of its filters.
    #[must_use]
    pub fn without(mut self, field: Field) -> Self {
        self.filters.retain(|(own, _)| *own != field);
        self
    }

    pub fn groups_by(&self, field: Field) -> bool {
        self.fields.contains(&field)
    }

    pub fn filters(&self, field: Field) -> bool {
        self.filter(field).is_some()
    }

    pub(super) fn names(&self, field: Field) -> bool {
        self.groups_by(field) || self.filters(field)
    }

    pub(super) fn filter(&self, field: Field) -> Option<&[Match]> {
        self.filters.iter().find(|(own, _)| *own == field).map(|(_, list)| &list[..])
    }

    #[inline]
    pub(super) fn passes(&self, field: Field, value: Value<&str>) -> bool {
        self.filter(field).is_none_or(|list| list.iter().any(|wanted| wanted.has(value)))
    }

    /// Whether a sample passes the filters on fields.
    #[inline]
    pub(super) fn has(&self, sample: &Sampled<&str>) -> bool {
        self.filters.iter().all(|(field, list)| {
            let value = field.of(sample);
            list.iter().any(|wanted| wanted.has(value))
        })
    }

    /// The question that reads the same stored keys.
    pub(super) fn keyed(&self) -> Question {
        let mut question = self.question.clone();
        question.group_by.extend(self.groups_by(Field::Prefix).then_some(Dimension::Client));
        question
    }

    /// The first that has all its keys, filters and figures, and so an exact one if there is any.
    pub fn basis(&self) -> Basis {
        let with_keys = || Basis::ALL.into_iter().filter(|&basis| self.check_keys(basis).is_ok());
        with_keys().find(|&basis| self.fits(basis)).or(with_keys().next()).unwrap_or(Basis::Samples)
    }

    pub fn fits(&self, basis: Basis) -> bool {
        self.check(basis).is_ok()
    }

    /// Says why this cannot be answered from a basis, and where it can.
    pub(super) fn check(&self, basis: Basis) -> Result<()> {
        self.check_keys(basis)?;
        let figures = match basis {
            Basis::Zones if self.names(Field::Qtype) => &[Figure::Queries],
            Basis::Zones if self.names(Field::Rcode) => &[Figure::Responses],
            _ => basis.figures(),
        };
        match self.sort.filter(|figure| !figures.contains(figure)) {
            Some(figure) => Err(not_a_figure(figure.name(), figures)),
            None => Ok(()),
        }
    }

    fn check_keys(&self, basis: Basis) -> Result<()> {
        let refuse = |name: &str, is_key: bool, why: &str| {
            let message = format!("{why}; a breakdown estimates it from samples");
            Err(Error::invalid(if is_key { "group_by" } else { name }, message))
        };
        let mut fields = self.fields.iter().chain(self.filters.iter().map(|(field, _)| field));
        let of = if basis == Basis::Zones { "zones" } else { "clients" };
        if let Some(&field) = fields.find(|&&field| !basis.has(field)) {
            let name = field.name();
            return refuse(
                name,
                self.groups_by(field),
                &format!("the exact sums of {of} are not kept by {name}"),
            );
        }
        if basis != Basis::Zones {
            return Ok(());
        }
        let filter = &self.question.filter;
        let of_clients = [
            (Dimension::Asn, filter.asn.len()),
            (Dimension::Country, filter.country.len()),
            (Dimension::Subregion, filter.subregion.len()),
            (Dimension::Region, filter.region.len()),
            (Dimension::Client, filter.client.len()),
        ];
        if let Some((key, values)) =
            of_clients.into_iter().find(|&(key, values)| values > 0 || self.question.groups_by(key))
        {
            return refuse(
                key.name(),
                values == 0,
                &format!("the exact sums of zones are not kept by {}", key.name()),
            );
        }
        if self.names(Field::Qtype) && self.names(Field::Rcode) {
            return refuse(
                "rcode",
                self.groups_by(Field::Rcode),
                "types and codes are counted apart, not together",
            );
        }
        let is_in_header = |wanted: &Match| matches!(wanted, Match::Within(_, ..16));
        if !self.filter(Field::Rcode).unwrap_or_default().iter().all(is_in_header) {
            return refuse("rcode", false, "zones count only the codes 0 to 15 of responses");
        }
        Ok(())
    }
}

fn figure(text: &str) -> Result<Figure> {
    let mut all = Vec::new();
    for &figure in Basis::ALL.into_iter().flat_map(Basis::figures) {
        all.extend((!all.contains(&figure)).then_some(figure));
    }
    let known = all.iter().find(|figure| figure.name().eq_ignore_ascii_case(text.trim()));
    known.copied().ok_or_else(|| not_a_figure(text, &all))
}

fn not_a_figure(text: &str, figures: &[Figure]) -> Error {
    let names = Vec::from_iter(figures.iter().map(|figure| figure.name())).join(", ");
    Error::invalid("sort", format!("{text:?} is not one of {names}"))
}
