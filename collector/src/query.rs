//! Questions about stored traffic, for other programs. The collector itself asks `traffic`.

use futures_util::future::BoxFuture;

use crate::Result;
use crate::model::Family;
use crate::storage::Storage as Store;
pub use crate::traffic::{
    Answer, DEFAULT_LIMIT, Dimension, Filter, MAX_LIMIT, Question, TallyRow, TrafficRow,
};

/// The exact answer to a question.
pub async fn traffic(store: &Store, question: &Question) -> Result<Answer<TrafficRow>> {
    // The box keeps the scans from being compiled again in each program.
    #[inline(never)]
    fn compiled<'a>(store: &'a Store, question: &'a Question) -> BoxFuture<'a, Result<Answer<TrafficRow>>> {
        Box::pin(store.traffic.answer(question))
    }
    compiled(store, question).await
}

/// The busiest clients, each with its ASN and country, quickly over any range. Where the exact answer
/// would be slow, it comes from each bucket's busiest clients and is marked as approximate.
pub async fn top_clients(store: &Store, question: &Question, limit: usize) -> Result<Answer<TrafficRow>> {
    store.traffic.top_clients(question, limit).await
}

/// The counts of one family by label: those in `labels`, or all if it is empty. They can be grouped
/// and filtered by time, location and server alone, and names not by server.
pub async fn tallies(
    store: &Store,
    family: Family,
    labels: &[&str],
    question: &Question,
) -> Result<Answer<TallyRow>> {
    store.traffic.tallies(family, labels, question).await
}
