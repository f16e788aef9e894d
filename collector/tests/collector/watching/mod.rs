//! That pages and reports tell the truth in an untidy world: outages, namesakes, typing errors, old data.

mod answers;
mod downloads;
mod findings;
mod input;
mod names;
mod outages;
mod ranges;

use catchment_collector::time::rfc3339;
use serde_json::Value;

use crate::harness::{Fixture, MIDNIGHT, window};
use crate::web::browser::{Browser, Reply};

/// Minutes after [`MIDNIGHT`], as the parameters of a range.
fn minutes(from: i64, to: i64) -> String {
    format!("from={}&to={}", rfc3339(MIDNIGHT + from * 60), rfc3339(MIDNIGHT + to * 60))
}

fn visit(fixture: &Fixture) -> Browser {
    Browser::administrator(&fixture.run().url)
}

/// Has a server answer one query a second in each of these minutes after [`MIDNIGHT`].
async fn steady(fixture: &Fixture, location: &str, server: &str, minutes: impl IntoIterator<Item = i64>) {
    for minute in minutes {
        fixture.store(location, server, window(MIDNIGHT + minute * 60).row("192.0.2.1", "a4", 60, &[])).await;
    }
}

fn first_chart(page: &Reply) -> Value {
    page.attributes("data-chart")
        .first()
        .unwrap_or_else(|| panic!("no chart in {}", page.body))
        .parse()
        .unwrap()
}

/// The first chart's steps, with `/` for each that is hatched.
fn hatching(page: &Reply) -> String {
    first_chart(page)["gaps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|gap| if gap == true { '/' } else { '.' })
        .collect()
}

/// What a reader sees: no tags, and one space between words.
fn words(page: &Reply) -> String {
    let text = page.body.split('<').map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text));
    Vec::from_iter(text.flat_map(str::split_whitespace)).join(" ").replace("&#34;", "\"")
}

#[track_caller]
fn assert_says(page: &Reply, text: &str) {
    assert!(words(page).contains(text), "{text:?} is not in: {}", words(page));
}

/// The rows of a download, less its header.
async fn rows(browser: &mut Browser, path: &str) -> Vec<String> {
    let reply = browser.get(path).await;
    assert_eq!(reply.header("content-type"), "text/csv; charset=utf-8", "{}", reply.body);
    reply.body.lines().skip(1).map(String::from).collect()
}
