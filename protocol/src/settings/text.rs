//! Text as editors save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::SetupError;

/// The largest file of settings, certificates or secrets.
pub const MAX_TEXT_BYTES: usize = 4 << 20;

/// Reads a file of at most [`MAX_TEXT_BYTES`] through [`decode_text`].
pub fn read_text(path: &Path) -> Result<String, SetupError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| SetupError::file("read", path, &error))?;
    decode_text(&bytes).map_err(|error| SetupError::new(format!("{}: {error}", path.display())))
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, and ends every line with `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, SetupError> {
    if bytes.len() > MAX_TEXT_BYTES {
        let limit_mib = MAX_TEXT_BYTES >> 20;
        return Err(SetupError::new(format!("larger than {limit_mib} MiB; check that it is the right file")));
    }
    let text = crate::text::unicode(bytes).map_err(SetupError::new)?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
