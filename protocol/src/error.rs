//! Errors that fit on one line.

use std::io;
use std::path::Path;

const MAX_LINE_CHARS: usize = 1000;

/// Why a service cannot start as it is set up: one line with the cause and the cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

impl SetupError {
    pub fn new(message: impl AsRef<str>) -> Self {
        Self(one_line(message.as_ref()))
    }

    /// A failure to `action` ("read", "write") a file.
    pub fn file(action: &str, path: &Path, error: &io::Error) -> Self {
        let cure = match error.kind() {
            io::ErrorKind::PermissionDenied => "give this user access to it",
            io::ErrorKind::StorageFull => "free some space",
            _ => "check the path",
        };
        Self::new(format!("cannot {action} {}: {error}; {cure}", path.display()))
    }
}

/// Text from elsewhere as one printable line of bounded length.
pub fn one_line(text: &str) -> String {
    let mut characters = text.trim().chars().map(|each| if each.is_control() { ' ' } else { each });
    let mut line: String = characters.by_ref().take(MAX_LINE_CHARS).collect();
    if characters.next().is_some() {
        line.push('…');
    }
    line
}
