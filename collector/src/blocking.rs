//! Running long work beside the threads that serve requests.

use crate::Result;

/// Runs work that both waits on the database and computes at length, off the threads that serve requests.
pub(crate) async fn compute<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let runtime = tokio::runtime::Handle::current();
    tokio::task::spawn_blocking(move || runtime.block_on(work)).await.map_err(anyhow::Error::from)?
}
