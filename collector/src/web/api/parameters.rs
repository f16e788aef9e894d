//! The parameters of questions about traffic, as the API's description lists them.

use utoipa::IntoParams;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::{ObjectBuilder, Required, Type};

use crate::traffic::Field;

type Described = (&'static str, Type, &'static str);

const OF_ALL: &[Described] = &[
    ("from", Type::String, "RFC 3339, rounded down to the minute. By default the start of the stored data."),
    ("to", Type::String, "RFC 3339, not included. By default the end of the stored data."),
    (
        "last",
        Type::String,
        "In place of `from`: the time up to now or to `to`, such as `30m`, `24h` or `7d`.",
    ),
    ("location", Type::String, "A location's name. Repeat any filter to allow several values."),
    ("server", Type::String, "A server's name."),
    ("limit", Type::Integer, "Rows on a page, up to 100,000."),
    ("format", Type::String, "`json` or `csv`. `Accept: text/csv` works too."),
];
const OF_GROUPS: &[Described] = &[
    ("group_by", Type::String, "A comma-separated list of `time` and the names of filters."),
    ("step", Type::String, "The length of a row when grouped by time, such as `5m`, `1h` or `1d`."),
    ("time", Type::String, "Only the step that holds this RFC 3339 time."),
];
const OFFSET: &[Described] = &[("offset", Type::Integer, "Rows to skip.")];
const SORT: &[Described] =
    &[("sort", Type::String, "The figure whose largest comes first, after time. By default `queries`.")];
const PERCENTILES: &[Described] = &[("percentiles", Type::Boolean, "Adds `rtt_p50_ms` and `rtt_p90_ms`.")];
const OF_ANYCASTS: &[Described] = &[
    ("anycast", Type::String, "Such as `a4`, or `a` for both IP versions."),
    ("service", Type::String, "An anycast over both IP versions, such as `a`."),
    ("ip_version", Type::Integer, "4 or 6."),
];
const OF_CLIENTS: &[Described] = &[
    ("asn", Type::String, "AS numbers; -1 is the unknown one."),
    ("country", Type::String, "Two-letter codes, or `unknown`."),
    ("subregion", Type::String, "A UN M49 subregion, such as `Western Africa`."),
    ("region", Type::String, "`Africa`, `Americas`, `Asia`, `Europe` or `Oceania`."),
    ("client", Type::String, "Addresses or prefixes."),
];

macro_rules! documented_parameters {
    ($name:ident: $($list:ident),*; $fields:expr) => {
        pub(super) struct $name;

        impl IntoParams for $name {
            fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
                let fields = $fields.into_iter().map(Field::describe).map(|(name, _, meaning)| (name, Type::String, meaning));
                [$($list),*].concat().into_iter().chain(fields).map(parameter).collect()
            }
        }
    };
}
documented_parameters!(TrafficParameters: OF_ALL, OF_GROUPS, OFFSET, SORT, OF_ANYCASTS, OF_CLIENTS, PERCENTILES;
    [Field::Prefix]);
documented_parameters!(ClientParameters: OF_ALL, OF_ANYCASTS, OF_CLIENTS, PERCENTILES; []);
documented_parameters!(TallyParameters: OF_ALL, OF_GROUPS, OFFSET; []);
documented_parameters!(ZoneParameters: OF_ALL, OF_GROUPS, OFFSET, SORT, OF_ANYCASTS;
    [Field::Zone, Field::Transport, Field::Qtype, Field::Rcode]);
documented_parameters!(BreakdownParameters: OF_ALL, OF_GROUPS, OFFSET, SORT, OF_ANYCASTS, OF_CLIENTS;
    Field::ALL.into_iter().chain([Field::Under]));
documented_parameters!(SampleParameters: OF_ALL, OFFSET, OF_ANYCASTS, OF_CLIENTS;
    Field::ALL.into_iter().chain([Field::Under]));

fn parameter((name, kind, description): Described) -> Parameter {
    let optional =
        ParameterBuilder::new().name(name).parameter_in(ParameterIn::Query).required(Required::False);
    optional.description(Some(description)).schema(Some(ObjectBuilder::new().schema_type(kind))).build()
}
