//! The six figures of a block of facts, as a block beside it.
//!
//! It has one entry for each run of facts that have no client and differ only in their RTT band. No question
//! tells those apart, so the last of them is read with the figures of all.

use catchment_protocol::window::AnswerCounts;

use super::codec::{encode_keyed, for_each_fact};
use crate::database::envelope::{BlockKind, Content, DamagedBlock, Reader, Writer, unzigzag, zigzag};
use crate::model::{Additive, Answered, AnsweredFact, AnsweredSums, Key, Keyed, Sums};

/// The four lowest flags say which of the counts of codes are not zero.
const UNANSWERED: u8 = 1 << 4;
const UNKNOWN: u8 = 1 << 5;
const HAS_BYTES: u8 = 1 << 6;
const COLUMNS: usize = 5;

/// Facts, and their six figures unless none has them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FactBlocks<'a> {
    pub facts: &'a [u8],
    pub answers: Option<&'a [u8]>,
}

/// What could be read of [`FactBlocks`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Read {
    All,
    /// The answers are damaged, and were given as unknown.
    OnlyFacts,
}

#[inline(always)]
fn is_one_run(one: &Key, next: &Key) -> bool {
    !one.client.is_kept() && *one == Key { rtt_band: one.rtt_band, ..*next }
}

/// The two blocks.
pub(crate) fn encode_answered(facts: &[AnsweredFact]) -> (Vec<u8>, Option<Vec<u8>>) {
    let is_known = facts.iter().any(|fact| fact.sums.answers != fact.sums.traffic.answers());
    (encode_keyed(facts.iter().map(|fact| (&fact.key, &fact.sums.traffic))), is_known.then(|| encode(facts)))
}

fn encode(facts: &[AnsweredFact]) -> Vec<u8> {
    let mut columns: [Writer; COLUMNS] = Default::default();
    let [all_flags, differences, codes, noise, sizes] = &mut columns;
    let mut all = Answered::default();
    facts.iter().for_each(|fact| all.merge(&fact.sums.answers));
    let mean_bytes = all.counts.response_bytes.checked_div(all.counts.responses).unwrap_or(0);
    sizes.number(mean_bytes);
    for run in facts.chunk_by(|one, next| is_one_run(&one.key, &next.key)) {
        let (mut queries, mut answers) = (0u64, Answered::default());
        for fact in run {
            queries = queries.wrapping_add(fact.sums.traffic.counts.queries);
            answers.merge(&fact.sums.answers);
        }
        let [responses, counts @ .., bytes] = <[u64; 6]>::from(answers.counts);
        let mut flags = 0;
        if let Some(unknown) = answers.unknown_queries {
            flags |= UNKNOWN;
            queries = queries.wrapping_sub(unknown);
            differences.number(queries);
        }
        if responses != queries {
            flags |= UNANSWERED;
            differences.difference(responses, queries);
        }
        for (bit, count) in counts.into_iter().enumerate().filter(|&(_, count)| count > 0) {
            flags |= 1 << bit;
            codes.number(count);
        }
        if bytes > 0 {
            flags |= HAS_BYTES;
            sizes.wide(noise, zigzag(bytes, responses.wrapping_mul(mean_bytes)));
        }
        all_flags.byte(flags);
    }
    BlockKind::Answers.of_columns(&[&columns])
}

#[inline(always)]
fn read(
    columns: &mut [Reader<'_>; COLUMNS],
    queries: u64,
    mean_bytes: u64,
) -> Result<Answered, DamagedBlock> {
    let [all_flags, differences, codes, noise, sizes] = columns;
    let flags = all_flags.byte()?;
    let known = if flags & UNKNOWN == 0 { queries } else { differences.number()? };
    let mut figures = [0; 6];
    figures[0] = if flags & UNANSWERED == 0 { known } else { differences.difference(known)? };
    for bit in (0..4).filter(|bit| flags >> bit & 1 == 1) {
        figures[1 + bit] = codes.number()?;
    }
    if flags & HAS_BYTES != 0 {
        figures[5] = unzigzag(sizes.wide(noise)?, figures[0].wrapping_mul(mean_bytes));
    }
    let unknown_queries = (flags & UNKNOWN != 0).then(|| queries.wrapping_sub(known));
    Ok(Answered { counts: AnswerCounts::from(figures), unknown_queries })
}

impl FactBlocks<'_> {
    /// Calls `visit` with each fact, in the order in which they were encoded.
    #[inline]
    pub fn for_each<S: Additive>(self, mut visit: impl FnMut(&Key, &S)) -> Result<Read, DamagedBlock> {
        let answers =
            self.answers.filter(|_| S::HAS_ANSWERS).map(|block| Content::of(BlockKind::Answers, block));
        let content = match answers {
            Some(Ok(content)) if S::HAS_ANSWERS => content,
            lacking => {
                for_each_fact(self.facts, |key, &traffic| {
                    visit(key, &S::of(AnsweredSums { traffic, answers: traffic.answers() }));
                })?;
                return Ok(if lacking.is_some() { Read::OnlyFacts } else { Read::All });
            }
        };
        let mut columns = content.reader().columns::<COLUMNS>()?;
        let mean_bytes = columns[COLUMNS - 1].number()?;
        let (mut held, mut queries, mut outcome) = (None::<Keyed>, 0u64, Ok(Read::All));
        let mut pass_on = |next: Option<(&Key, &Sums)>| {
            if let Some(Keyed { key, sums: traffic }) = held {
                queries = queries.wrapping_add(traffic.counts.queries);
                let mut answers = Answered::default();
                if !next.is_some_and(|(next, _)| is_one_run(&key, next)) {
                    match read(&mut columns, std::mem::take(&mut queries), mean_bytes) {
                        Ok(of_run) => answers = of_run,
                        Err(error) => outcome = Err(error),
                    }
                }
                visit(&key, &S::of(AnsweredSums { traffic, answers }));
            }
            held = next.map(|(&key, &sums)| Keyed { key, sums });
        };
        for_each_fact(self.facts, |key, sums| pass_on(Some((key, sums))))?;
        pass_on(None);
        outcome
    }

    pub fn decode<S: Additive>(self) -> Result<(Vec<Keyed<S>>, Read), DamagedBlock> {
        let mut facts = Vec::new();
        let read = self.for_each(|&key, &sums| facts.push(Keyed { key, sums }))?;
        Ok((facts, read))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::Ipv4Addr;

    use catchment_protocol::window::Source;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn any_facts() -> Vec<AnsweredFact> {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let fact = |number: u32| {
            let mut fact = AnsweredFact::default();
            (fact.key.asn, fact.key.rtt_band) = (number / 5, (number % 5) as u8);
            if number > 1_000 {
                fact.key.client = Source::Client(Ipv4Addr::from_bits(number / 3).into()).into();
            }
            let mut any = || [0, 1, 300, 1 << 50][random.random_range(0..4)];
            fact.sums.traffic.counts.queries = any();
            fact.sums.answers.counts = std::array::from_fn(|_| any()).into();
            fact.sums.answers.unknown_queries = (any() == 1).then(any);
            fact
        };
        (0..2_000).map(fact).collect()
    }

    fn by_subject(facts: &[AnsweredFact]) -> BTreeMap<Key, AnsweredSums> {
        let mut sums = BTreeMap::<Key, AnsweredSums>::new();
        for Keyed { key, sums: more } in facts {
            let rtt_band = if key.client.is_kept() { key.rtt_band } else { 0 };
            sums.entry(Key { rtt_band, ..*key }).or_default().add(more);
        }
        sums
    }

    #[test]
    fn any_answers_come_back_with_their_client_or_their_network() {
        let (facts, answers) = encode_answered(&any_facts());
        let (read, _) = FactBlocks { facts: &facts, answers: answers.as_deref() }.decode().unwrap();
        assert!(by_subject(&read) == by_subject(&any_facts()));
        assert!(encode_answered(&read) == (facts, answers));
    }

    #[test]
    fn damaged_answers_are_unknown_and_cost_no_facts() {
        let (facts, answers) = encode_answered(&any_facts());
        let answers = answers.unwrap();
        let blocks = FactBlocks { facts: &facts, answers: Some(&answers[..answers.len() - 1]) };
        let (read, outcome) = blocks.decode::<AnsweredSums>().unwrap();
        assert!(outcome == Read::OnlyFacts && read.iter().all(|fact| fact.sums.answers.whole().is_none()));
        assert_eq!(encode_answered(&read), (facts, None));
    }
}
