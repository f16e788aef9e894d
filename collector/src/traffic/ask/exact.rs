//! Asking about traffic, one question at a time or several in one reading.

use super::answer::{Answer, TrafficRow};
use super::grouping::fields;
use super::groups::{Listed, answer, ranks_clients};
use super::inquiry::{Basis, Inquiry};
use super::question::{Dimension, Question};
use super::rows::AnsweredRow;
use super::scan::Reading;
use crate::Result;
use crate::model::{AnsweredSums, Sums};
use crate::traffic::Traffic;

/// Clients are ranked a few shards at a time, each pass over about this many stored rows.
const ROWS_PER_PASS: i64 = 400_000;
/// `top_clients` reads the lists of leaders when the exact answer would take more rows than this.
const MAX_ROWS_FOR_EXACT_TOP: i64 = 1_000_000;

impl Traffic {
    /// The exact answer to a question.
    pub async fn answer(&self, question: &Question) -> Result<Answer<TrafficRow>> {
        Ok(self.ask::<Sums>(vec![question.clone().into()], false).await?.remove(0))
    }

    /// The same with the six figures of answers, which take longer to read.
    pub async fn answered(&self, inquiry: &Inquiry) -> Result<Answer<AnsweredRow>> {
        Ok(self.ask::<AnsweredSums>(vec![inquiry.clone()], false).await?.remove(0))
    }

    /// The answers to several questions, in their order. Those that can share one reading of the store do.
    pub async fn answer_together<const N: usize>(
        &self,
        questions: [&Question; N],
    ) -> Result<[Answer<TrafficRow>; N]> {
        let (inquiries, traffic) =
            (questions.map(|question| Inquiry::from(question.clone())), self.at_one_moment());
        together(inquiries.each_ref(), reading, |batch| traffic.ask::<Sums>(batch, false)).await
    }

    pub async fn answered_together<const N: usize>(
        &self,
        inquiries: [&Inquiry; N],
    ) -> Result<[Answer<AnsweredRow>; N]> {
        let traffic = self.at_one_moment();
        together(inquiries, reading, |batch| traffic.ask::<AnsweredSums>(batch, false)).await
    }

    /// The busiest clients, each with its ASN and country, quickly over any range. Where the exact answer
    /// would be slow, it comes from each bucket's busiest clients and is marked as approximate.
    pub async fn top_clients(&self, question: &Question, limit: usize) -> Result<Answer<TrafficRow>> {
        Ok(self.ask::<Sums>(vec![of_top_clients(question, limit)], true).await?.remove(0))
    }

    pub async fn top_answered(&self, question: &Question, limit: usize) -> Result<Answer<AnsweredRow>> {
        Ok(self.ask::<AnsweredSums>(vec![of_top_clients(question, limit)], true).await?.remove(0))
    }

    /// The inquiries have their range, step, filter and rollups in common.
    async fn ask<S: Listed>(
        &self,
        inquiries: Vec<Inquiry>,
        top_clients: bool,
    ) -> Result<Vec<Answer<S::Row>>> {
        inquiries.iter().try_for_each(|inquiry| inquiry.check(Basis::Traffic))?;
        let first = inquiries[0].keyed();
        let needed = fields(&first);
        let mut reading = Reading::of(needed, &first.filter);
        reading.rows_per_pass =
            inquiries.iter().any(|inquiry| ranks_clients(&inquiry.keyed())).then_some(ROWS_PER_PASS);
        reading.leaders_above =
            (top_clients && !(needed.server || needed.anycast)).then_some(MAX_ROWS_FOR_EXACT_TOP);
        let mut answers =
            self.scan(&first, reading, |scan| answer::<S>(scan, inquiries, top_clients)).await?;
        for answer in &mut answers {
            self.name_networks(&mut answer.rows, S::traffic_row).await?;
        }
        Ok(answers)
    }

    /// Gives each row that has an ASN its name.
    pub(super) async fn name_networks<R>(
        &self,
        rows: &mut [R],
        keys: fn(&mut R) -> &mut TrafficRow,
    ) -> Result<()> {
        let asns: Vec<_> = rows.iter_mut().filter_map(|row| keys(row).asn).collect();
        if !asns.is_empty() {
            let names = self.as_names(&asns).await?;
            rows.iter_mut()
                .map(keys)
                .for_each(|row| row.as_name = row.asn.and_then(|asn| names.get(&asn).cloned()));
        }
        Ok(())
    }
}

fn of_top_clients(question: &Question, limit: usize) -> Inquiry {
    question.by(&[Dimension::Client, Dimension::Asn, Dimension::Country]).top(limit).into()
}

/// What inquiries must have in common to share a reading.
fn reading(inquiry: &Inquiry) -> impl PartialEq + use<> {
    let question = inquiry.keyed();
    let step_s = question.groups_by(Dimension::Time).then_some(question.step_s);
    let reading = Reading::of(fields(&question), &question.filter);
    (question.from, question.to, step_s, question.filter, reading)
}

/// Asks those that have one `reading` in one batch, and all batches at once. The answers keep their order.
pub(super) async fn together<const N: usize, K: PartialEq, A, F: Future<Output = Result<Vec<A>>>>(
    inquiries: [&Inquiry; N],
    reading: impl Fn(&Inquiry) -> K,
    ask: impl Fn(Vec<Inquiry>) -> F,
) -> Result<[A; N]> {
    let batches = {
        let readings = inquiries.map(reading);
        let sharers = |own: usize| Vec::from_iter((0..N).filter(|&other| readings[other] == readings[own]));
        Vec::from_iter(
            (0..N)
                .map(|own| (own, sharers(own)))
                .filter(|(own, batch)| batch[0] == *own)
                .map(|(_, batch)| batch),
        )
    };
    let asked = Vec::from_iter(
        batches.iter().map(|batch| ask(batch.iter().map(|&own| inquiries[own].clone()).collect())),
    );
    let answers = futures_util::future::try_join_all(asked).await?;
    let mut answers = Vec::from_iter(batches.into_iter().flatten().zip(answers.into_iter().flatten()));
    answers.sort_by_key(|&(own, _)| own);
    Ok(std::array::from_fn(|_| answers.remove(0).1))
}
