//! The world map. Its colours are classes, because the content security policy forbids `style=`.

use std::sync::LazyLock;

use askama::Template;

use super::rtt_words;
use crate::analysis::catchments::{CatchmentRow, Catchments};
use crate::enrich::Country;
use crate::web::{Scope, format};

/// Each country's code and outline.
static OUTLINES: LazyLock<Vec<(&str, &str)>> = LazyLock::new(|| {
    let outline =
        |line: &'static str| line.strip_prefix("<path id=\"")?.strip_suffix("\"/>")?.split_once("\" d=\"");
    include_str!("../../../assets/analysis/world.svg").lines().filter_map(outline).collect()
});

/// The upper end and the name of each colour of RTT.
const RTT_BANDS: [(f64, &str); 6] = [
    (10.0, "under 10 ms"),
    (25.0, "10–25"),
    (50.0, "25–50"),
    (100.0, "50–100"),
    (200.0, "100–200"),
    (f64::INFINITY, "200 or more"),
];
/// Further locations share one grey.
const LOCATION_COLOURS: usize = 16;
/// The part of the map that shows each region.
const VIEWS: [(&str, &str); 5] = [
    ("Africa", "700 200 600 640"),
    ("Americas", "0 0 900 943"),
    ("Asia", "1040 90 820 520"),
    ("Europe", "780 20 500 240"),
    ("Oceania", "1500 490 500 400"),
];
const WORLD_VIEW: &str = "0 0 2000 943";
const NO_RTT: &str = "unmeasured";

struct Shape {
    outline: &'static str,
    class: String,
    title: String,
    href: String,
}

#[derive(Template)]
#[template(path = "analysis/map.html")]
pub(super) struct Map {
    view: &'static str,
    /// The outlines of the countries without traffic, as one path.
    quiet: String,
    shapes: Vec<Shape>,
    /// Each class with its meaning.
    legend: Vec<(String, String)>,
}

impl askama::filters::HtmlSafe for Map {}

impl Map {
    /// `countries` is the matrix by country.
    pub fn new(countries: &Catchments, by_location: bool, scope: &Scope) -> Self {
        // By name, so that a location keeps its colour when the traffic changes.
        let mut locations: Vec<_> = countries.locations.iter().map(String::as_str).collect();
        locations.sort_unstable();
        let location_class = |name: &str| {
            let position = locations.iter().position(|known| *known == name);
            position
                .filter(|&position| position < LOCATION_COLOURS)
                .map_or(NO_RTT.into(), |position| format!("place-{position}"))
        };
        let class = |row: &CatchmentRow| match (row.locations.first(), row.figures.rtt_weighted_ms) {
            (Some(main), _) if by_location => location_class(&main.location),
            (_, Some(rtt_ms)) => {
                format!("rtt-{}", RTT_BANDS.partition_point(|&(end_ms, _)| rtt_ms >= end_ms))
            }
            _ => NO_RTT.into(),
        };
        let (mut quiet, mut shapes) = (String::new(), Vec::new());
        for &(code, outline) in OUTLINES.iter() {
            match countries.rows.iter().find(|row| row.origin == code) {
                Some(row) => {
                    let href = scope.link_with("/analysis", &[("country", code)]);
                    shapes.push(Shape { outline, class: class(row), title: title(row), href });
                }
                // The dots that stand for small countries appear only with traffic.
                None if outline.contains('a') => {}
                None => quiet += outline,
            }
        }
        let legend = if by_location {
            locations.iter().map(|&name| (location_class(name), name.into())).collect()
        } else {
            let bands =
                RTT_BANDS.iter().enumerate().map(|(band, &(_, name))| (format!("rtt-{band}"), name.into()));
            bands.chain([(NO_RTT.into(), "not measured".into())]).collect()
        };
        Self { view: view(countries), quiet, shapes, legend }
    }
}

/// One region, if all traffic with a known region is from there.
fn view(countries: &Catchments) -> &'static str {
    let mut regions = countries.rows.iter().filter_map(|row| Country::from_code(&row.origin)?.region());
    let only = regions.next().filter(|&first| regions.all(|region| region == first));
    VIEWS.into_iter().find(|&(region, _)| Some(region) == only).map_or(WORLD_VIEW, |(_, view)| view)
}

fn title(row: &CatchmentRow) -> String {
    let name = Country::from_code(&row.origin).and_then(Country::name).unwrap_or(&row.origin);
    let mut lines = vec![
        name.into(),
        format!("{} queries, {}", format::count(row.figures.queries), rtt_words(&row.figures)),
    ];
    lines.extend(
        row.locations
            .iter()
            .take(3)
            .map(|cell| format!("{} to {}", format::share(cell.share), cell.location)),
    );
    lines.join("\n")
}
