//! JSON files in the state folder. Without a folder nothing is kept.

use std::io;
use std::path::{Path, PathBuf};

use catchment_protocol::SetupError;
use catchment_protocol::settings::read_text;
use catchment_protocol::state::write_atomically;
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone)]
pub(crate) struct SavedFile(Option<PathBuf>);

impl SavedFile {
    pub(crate) fn new(state_dir: Option<&Path>, name: &str) -> Self {
        Self(state_dir.map(|folder| folder.join(name)))
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<Option<T>, SetupError> {
        let Some(path) = self.0.as_ref().filter(|path| path.try_exists().unwrap_or(true)) else {
            return Ok(None);
        };
        serde_json::from_str(&read_text(path)?)
            .map(Some)
            .map_err(|error| self.unusable(&format!("damaged at line {}", error.line())))
    }

    pub(crate) fn unusable(&self, cause: &str) -> SetupError {
        let path = self.0.as_deref().unwrap_or(Path::new("")).display();
        SetupError::new(format!("mend or remove {path}: {cause}"))
    }

    /// This blocks.
    pub(crate) fn write(&self, value: &impl Serialize) -> Result<(), SetupError> {
        let Some(path) = &self.0 else { return Ok(()) };
        serde_json::to_vec_pretty(value)
            .map_err(io::Error::from)
            .and_then(|text| write_atomically(path, &text))
            .map_err(|error| SetupError::file("write", path, &error))
    }
}
