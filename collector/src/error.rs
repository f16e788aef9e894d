//! Why a request to the collector failed, in terms that the UI, the API and the command line share.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The caller can mend it. `field` names the parameter, form field or setting at fault.
    #[error("{field}: {message}")]
    Invalid { field: String, message: String },
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, but the present state forbids it.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Internal(#[from] anyhow::Error),
}

impl Error {
    pub fn invalid(field: impl Into<String>, message: impl ToString) -> Self {
        Self::Invalid { field: field.into(), message: message.to_string() }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        // sqlx repeats its cause in its own message, so the chain is dropped.
        Self::Internal(anyhow::anyhow!("the database failed: {error}"))
    }
}
