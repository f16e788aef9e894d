//! Gathers a part's facts into one row for each document, and holds their number under the part's cap.

use std::cmp::Reverse;

use catchment_protocol::anycast::split_label;
use catchment_protocol::window::AnswerCounts;

use crate::model::{Client, Fact, Part, Sums};

/// Three halvings must leave room for one row of each IP version.
pub const LOWEST_CAP: usize = 10;

/// Whose queries a document counts. In each field, 0 means unknown or folded away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub client: Client,
    pub ip_version: u8,
    pub asn: u32,
    pub country: u16,
}

#[derive(Debug, Clone)]
pub struct Row {
    pub subject: Subject,
    pub sums: Sums,
    /// Unknown for all rows of a part, or for none.
    pub answers: Option<AnswerCounts>,
    /// Queries by anycast id, in the order of the ids.
    pub anycasts: Vec<(u16, u64)>,
}

/// What a row gives up at each step of folding.
const STEPS: [fn(&mut Subject); 3] =
    [|subject| subject.client = Client::default(), |subject| subject.asn = 0, |subject| subject.country = 0];

/// The rows in the order of their subjects, and the queries whose client was folded away. `answers` has
/// one entry for each of the part's facts.
pub fn of(part: &Part, answers: Option<&[AnswerCounts]>) -> (Vec<Row>, u64) {
    let mut rows: Vec<_> = part.facts.iter().map(|fact| row(fact, part)).collect();
    rows.iter_mut().zip(answers.unwrap_or_default()).for_each(|(row, answers)| row.answers = Some(*answers));
    merge(&mut rows);
    let with_client = |rows: &[Row]| {
        let kept = rows.iter().filter(|row| row.subject.client.is_kept());
        kept.fold(0u64, |sum, row| sum.saturating_add(row.sums.counts.queries))
    };
    let before = with_client(&rows);
    fold(&mut rows, part.summary.max_documents.max(LOWEST_CAP), &STEPS);
    let folded = before - with_client(&rows);
    (rows, folded)
}

fn row(Fact { key, sums }: &Fact, part: &Part) -> Row {
    let ip_version = match key.client.source().address() {
        Some(address) if address.is_ipv4() => 4,
        Some(_) => 6,
        None => part
            .summary
            .anycasts
            .get(&key.anycast)
            .and_then(|label| split_label(label))
            .map_or(0, |split| split.1),
    };
    let subject = Subject { client: key.client, ip_version, asn: key.asn, country: key.country };
    Row { subject, sums: *sums, answers: None, anycasts: vec![(key.anycast, sums.counts.queries)] }
}

/// Leaves one row for each subject, in order.
fn merge(rows: &mut Vec<Row>) {
    rows.sort_by_key(|row| row.subject);
    rows.dedup_by(|next, row| {
        let is_same = next.subject == row.subject;
        if is_same {
            row.sums.merge(&next.sums);
            if let (Some(answers), Some(more)) = (&mut row.answers, &next.answers) {
                answers.merge(more);
            }
            for &(anycast, queries) in &next.anycasts {
                match row.anycasts.binary_search_by_key(&anycast, |&(known, _)| known) {
                    Ok(at) => row.anycasts[at].1 = row.anycasts[at].1.saturating_add(queries),
                    Err(at) => row.anycasts.insert(at, (anycast, queries)),
                }
            }
        }
        is_same
    });
}

/// The busiest rows stay as they are and get at least half of the cap. The others take the first step.
fn fold(rows: &mut Vec<Row>, cap: usize, steps: &[fn(&mut Subject)]) {
    let Some((step, later_steps)) = steps.split_first().filter(|_| rows.len() > cap) else { return };
    // The sort is stable, so rows of equal size stay in the order of their subjects.
    rows.sort_by_key(|row| Reverse(row.sums.counts.queries));
    let mut coarse: Vec<_> = rows[cap / 2..].iter().map(|row| row.subject).collect();
    coarse.iter_mut().for_each(step);
    coarse.sort_unstable();
    coarse.dedup();
    let kept = cap.saturating_sub(coarse.len()).max(cap / 2);
    let mut rest = rows.split_off(kept);
    rest.iter_mut().for_each(|row| step(&mut row.subject));
    merge(&mut rest);
    fold(&mut rest, cap - kept, later_steps);
    rows.append(&mut rest);
    merge(rows);
}
