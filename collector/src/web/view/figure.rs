//! One large figure in a card, for a `<dl class="figures">`.

use askama::Template;

#[derive(Template)]
#[template(path = "view/figure.html")]
pub(in crate::web) struct Figure {
    name: &'static str,
    value: String,
    note: String,
    class: &'static str,
    /// A label and an address, after the note.
    link: Option<(String, String)>,
}

impl Figure {
    pub fn new(name: &'static str, value: String, note: impl Into<String>) -> Self {
        Self { name, value, note: note.into(), class: "", link: None }
    }

    pub fn link(self, label: impl Into<String>, href: impl Into<String>) -> Self {
        Self { link: Some((label.into(), href.into())), ..self }
    }

    /// `warning` or `bad`.
    pub fn class(self, class: &'static str) -> Self {
        Self { class, ..self }
    }
}
