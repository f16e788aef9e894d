//! Start-up settings: TOML files, and the sections that every service has.

mod sections;
mod text;

use std::path::Path;

use serde::de::DeserializeOwned;

pub use sections::{Tls, User};
pub use text::{MAX_TEXT_BYTES, decode_text, read_text};

use crate::SetupError;

/// What web pages and word processors put in place of spaces and quotes.
const LOOK_ALIKES: [char; 7] = ['\u{a0}', '\u{200b}', '\u{202f}', '‘', '’', '“', '”'];

/// Reads a TOML file. An error names the file, the line, the key and the cure.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T, SetupError> {
    parse(&read_text(path)?, &path.display().to_string())
}

/// As [`load`], or the defaults without a file.
pub fn load_or_default<T: DeserializeOwned + Default>(path: Option<&Path>) -> Result<T, SetupError> {
    path.map_or_else(|| Ok(T::default()), load)
}

/// As [`load`], for text that `origin` names. No error quotes the line, which may hold a secret.
pub fn parse<T: DeserializeOwned>(text: &str, origin: &str) -> Result<T, SetupError> {
    let line_of = |error: &toml::de::Error| {
        Some(text.as_bytes().get(..error.span()?.start)?.split(|&byte| byte == b'\n').count())
    };
    let describe = |line: Option<usize>, explanation: &str| {
        let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
        SetupError::new(format!("{origin}{line}: {explanation}"))
    };
    let document = toml::Deserializer::parse(text).map_err(|error| {
        let line = line_of(&error);
        let written = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        match written.chars().find(|each| LOOK_ALIKES.contains(each)) {
            Some(pasted) => {
                let code = u32::from(pasted);
                describe(
                    line,
                    &format!("U+{code:04X} only looks like a plain space or quote; retype the line"),
                )
            }
            None => describe(line, error.message()),
        }
    })?;
    serde_path_to_error::deserialize(document).map_err(|error| {
        describe(line_of(error.inner()), &explain(&error.path().to_string(), error.inner().message()))
    })
}

/// Turns serde's message about the key at `path` into advice.
pub(crate) fn explain(path: &str, message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    if let (true, Some(unknown)) = (message.starts_with("unknown field"), quoted.next()) {
        let valid = Vec::from_iter(quoted);
        let likeness = |key: &str| strsim::jaro_winkler(key, &unknown.trim().to_lowercase());
        let nearest = valid.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let cure = match nearest {
            Some(key) if likeness(key) > 0.8 => format!("did you mean `{key}`?"),
            Some(_) => format!("use one of {}", valid.join(", ")),
            None => "remove it".to_owned(),
        };
        return format!("unknown key `{}`; {cure}", if path.ends_with(unknown) { path } else { unknown });
    }
    // What stands in the place of a list of secrets is likely to be one.
    let message = match message.rsplit_once(", expected") {
        Some((_, expected)) if path.contains("token") || path.ends_with("user") => {
            format!("expected{expected}")
        }
        _ => message.to_owned(),
    };
    let message = [
        ("expected a sequence", "expected a list in [brackets]"),
        ("expected usize", "expected a whole number"),
        ("expected u16", "expected a whole number up to 65535"),
        ("expected u32", "expected a whole number"),
        ("expected u64", "expected a whole number"),
        ("expected f64", "expected a number"),
        (
            "invalid socket address syntax",
            "expected an address and a port, as in 192.0.2.1:8051 or [::]:8051",
        ),
    ]
    .iter()
    .fold(message, |message, (terse, plain)| message.replace(terse, plain));
    if path == "." { message } else { format!("`{path}`: {message}") }
}
