//! A field of a form that puts its input in the address.

use askama::Template;

#[derive(Default, Template)]
#[template(path = "view/field.html")]
pub(in crate::web) struct Field {
    pub(super) name: String,
    pub(super) label: String,
    pub(super) value: String,
    pub(super) error: Option<String>,
    pub(super) options: Vec<(String, String)>,
    pub(super) attributes: Vec<(&'static str, String)>,
}

impl askama::filters::HtmlSafe for Field {}

impl Field {
    pub fn attribute(mut self, name: &'static str, value: &str) -> Self {
        self.attributes.push((name, value.into()));
        self
    }

    pub fn example(self, example: &str) -> Self {
        self.attribute("placeholder", example)
    }

    pub fn numeric(self) -> Self {
        self.attribute("inputmode", "numeric")
    }

    pub fn required(self) -> Self {
        self.attribute("required", "")
    }

    pub fn option(self, value: &str, label: &str) -> Self {
        self.options([(value, label)])
    }

    pub fn options<'a>(mut self, entries: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        self.options.extend(entries.into_iter().map(|(value, label)| (value.into(), label.into())));
        self
    }

    fn is_unlisted(&self) -> bool {
        self.options.iter().all(|(value, _)| *value != self.value)
    }
}
