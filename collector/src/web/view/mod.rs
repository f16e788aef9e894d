//! The parts that pages are made of. Each prints as HTML, so a template needs no `|safe`.

mod chart;
pub(super) mod download;
pub(super) mod field;
mod figure;
pub(super) mod mistakes;
mod moment;
mod narrowing;
mod page;
mod picker;
mod scope;
mod table;

pub(super) use chart::{Chart, Unit};
pub(super) use figure::Figure;
pub(super) use moment::Moment;
pub(super) use page::{Page, redirect_with_notice};
pub(super) use scope::Scope;
pub(super) use table::Table;

pub(super) use crate::sheet::{Cell, Tone, format};

/// A path with these parameters, escaped.
pub(super) fn link<'a>(path: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

impl askama::filters::HtmlSafe for Figure {}
impl askama::filters::HtmlSafe for Chart {}
impl askama::filters::HtmlSafe for Table {}
impl askama::filters::HtmlSafe for page::CsrfField<'_> {}
impl askama::filters::HtmlSafe for page::Tab {}
impl askama::filters::HtmlSafe for picker::Picker<'_> {}
