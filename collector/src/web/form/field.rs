//! A form's controls as HTML, each with its label, what was typed, and what is wrong with it.

use askama::Template;

use super::{Form, as_sentence, is_secret};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Control {
    #[default]
    Text,
    Password,
    Lines(u8),
    Select,
    Files,
}

#[derive(Default, Template)]
#[template(path = "form/field.html")]
pub(in crate::web) struct Field {
    control: Control,
    name: String,
    label: String,
    value: String,
    error: Option<String>,
    hint: String,
    example: String,
    /// Each one's value and label.
    options: Vec<(String, String)>,
    attributes: Vec<(&'static str, String)>,
    autocomplete: String,
}

/// A checkbox or a radio button.
#[derive(Template)]
#[template(path = "form/choice.html")]
pub(in crate::web) struct Choice {
    kind: &'static str,
    name: String,
    value: String,
    label: String,
    is_checked: bool,
}

impl askama::filters::HtmlSafe for Choice {}

impl Form {
    /// What is wrong with a field that the page calls `label`. A control that is written by hand asks this.
    pub fn error(&self, name: &str, label: &str) -> Option<String> {
        let message = self.complaint(name)?;
        self.label_at_fault.get_or_init(|| label.into());
        Some(as_sentence(message))
    }

    pub fn field(&self, name: &str, label: &str) -> Field {
        let value = self.verbatim(name);
        Field {
            control: if is_secret(name) { Control::Password } else { Control::Text },
            name: name.into(),
            label: label.into(),
            value: if name.starts_with("url") { without_logins(value) } else { value.into() },
            error: self.error(name, label),
            example: if self.secrets.contains_key(name) { "As you typed it".into() } else { String::new() },
            autocomplete: if is_secret(name) { "new-password" } else { "off" }.into(),
            ..Field::default()
        }
    }

    /// A box that is on or off.
    pub fn switch(&self, name: &str, label: &str) -> Choice {
        self.checkbox(name, "true", label)
    }

    /// One of several boxes that share a name.
    pub fn checkbox(&self, name: &str, value: &str, label: &str) -> Choice {
        let is_checked = self.has(name, value);
        Choice { kind: "checkbox", name: name.into(), value: value.into(), label: label.into(), is_checked }
    }

    pub fn radio(&self, name: &str, value: &str, label: &str) -> Choice {
        Choice { kind: "radio", ..self.checkbox(name, value, label) }
    }
}

impl Field {
    pub fn hint(self, hint: &str) -> Self {
        Self { hint: hint.into(), ..self }
    }

    pub fn example(self, example: &str) -> Self {
        if self.example.is_empty() { Self { example: example.into(), ..self } } else { self }
    }

    /// For a secret: whether leaving it empty keeps a stored one.
    pub fn stored(self, is_stored: bool) -> Self {
        if is_stored { self.example("Stored; leave empty to keep it") } else { self }
    }

    pub fn rows(self, rows: u8) -> Self {
        Self { control: Control::Lines(rows), ..self }
    }

    pub fn files(self) -> Self {
        Self { control: Control::Files, ..self }
    }

    /// Makes it a list to choose from, and adds an entry.
    pub fn option(mut self, value: &str, label: &str) -> Self {
        self.options.push((value.into(), label.into()));
        Self { control: Control::Select, ..self }
    }

    /// Adds entries, each as its value and its label.
    pub fn options(self, entries: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        entries.into_iter().fold(self, |field, (value, label)| field.option(value.as_ref(), label.as_ref()))
    }

    pub fn numeric(self) -> Self {
        self.attribute("inputmode", "numeric")
    }

    pub fn required(self) -> Self {
        self.flag("required", true)
    }

    pub fn autocomplete(self, purpose: &str) -> Self {
        Self { autocomplete: purpose.into(), ..self }
    }

    /// An attribute without a value, such as `readonly`.
    pub fn flag(self, name: &'static str, is_set: bool) -> Self {
        if is_set { self.attribute(name, "") } else { self }
    }

    pub fn attribute(mut self, name: &'static str, value: &str) -> Self {
        self.attributes.push((name, value.into()));
        self
    }

    /// A value that is none of the entries is offered too, or the browser would choose the first unasked.
    fn is_unlisted(&self) -> bool {
        !self.value.is_empty() && self.options.iter().all(|(value, _)| *value != self.value)
    }
}

/// URLs less any `user:password@` that was pasted with them.
fn without_logins(urls: &str) -> String {
    let bare = |url: &str| match url.rsplit_once('@') {
        Some((start, host)) => [&start[..start.find("://").map_or(0, |at| at + 3)], host].concat(),
        None => url.to_owned(),
    };
    urls.split_inclusive('\n').map(bare).collect()
}
