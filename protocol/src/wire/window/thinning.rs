//! Making samples fewer without making estimates wrong, and how far an estimate can be trusted.
//!
//! This is priority sampling (Duffield, Lund and Thorup, 2007) within each outcome. It can be repeated, and
//! applied to the samples of many windows and servers at once.

/// How an exchange ended. Each outcome gets a share of the samples, however rare it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Outcome {
    NoError,
    NxDomain,
    ServFail,
    Refused,
    OtherCode,
    /// With NOERROR or NXDOMAIN.
    Truncated,
    /// With NOERROR or NXDOMAIN, after 100 ms or more.
    Slow,
    Unanswered,
}

impl Outcome {
    /// Each outcome's number is below this.
    pub const COUNT: usize = 8;
    const SLOW_US: u32 = 100_000;

    #[inline]
    pub fn of_response(rcode: u16, is_truncated: bool, time_us: u32) -> Self {
        use Outcome::{NoError, NxDomain, OtherCode, Refused, ServFail, Slow, Truncated};
        // A table, since a branch on the code would often be mispredicted.
        static BY_CODE: [Outcome; 6] = [NoError, OtherCode, ServFail, NxDomain, OtherCode, Refused];
        let outcome = BY_CODE.get(usize::from(rcode)).copied().unwrap_or(OtherCode);
        if is_truncated | (time_us >= Self::SLOW_US) {
            std::hint::cold_path();
            if outcome <= NxDomain {
                return if is_truncated { Truncated } else { Slow };
            }
        }
        outcome
    }
}

/// A sample in any form.
pub trait Weighted {
    fn outcome(&self) -> Outcome;
    fn weight(&self) -> u64;
    fn set_weight(&mut self, weight: u64);
}

/// Thins samples. The same seed and the same samples give the same result.
#[derive(Debug, Clone)]
pub struct Thinner {
    random: fastrand::Rng,
    priorities: Vec<f64>,
    ranked: Vec<f64>,
}

impl Thinner {
    /// Samples that will be added up must not be thinned with one seed, or their errors add up too.
    pub fn new(seed: u64) -> Self {
        Self::with_capacity(seed, 0)
    }

    /// One that thins this many samples without allocating.
    pub fn with_capacity(seed: u64, samples: usize) -> Self {
        let (priorities, ranked) = (Vec::with_capacity(samples), Vec::with_capacity(samples));
        Self { random: fastrand::Rng::with_seed(seed), priorities, ranked }
    }

    /// One of the two whole numbers around a weight, which on average is the weight.
    pub fn round(&mut self, weight: f64) -> u64 {
        weight as u64 + u64::from(self.random.f64() < weight.fract())
    }

    /// Keeps at most `most` samples, in their order, and raises their weights so that any sum of weights
    /// stays the same on average. Gives, by outcome, the weight below which samples were left to chance.
    pub fn thin<T: Weighted>(&mut self, samples: &mut Vec<T>, most: usize) -> [f64; Outcome::COUNT] {
        let Self { random, priorities, ranked } = self;
        if samples.len() <= most {
            return [0.0; Outcome::COUNT];
        }
        priorities.clear();
        priorities.extend(samples.iter().map(|sample| sample.weight() as f64 / (1.0 - random.f64())));
        let mut threshold = |outcome: Option<usize>, kept: usize| {
            let is_wanted = |sample: &T| outcome.is_none_or(|outcome| sample.outcome() as usize == outcome);
            ranked.clear();
            ranked
                .extend(samples.iter().zip(&*priorities).filter(|pair| is_wanted(pair.0)).map(|pair| pair.1));
            if kept < ranked.len() {
                *ranked.select_nth_unstable_by(kept, |a, b| b.total_cmp(a)).1
            } else {
                0.0
            }
        };
        let thresholds = match shares(samples, most) {
            Some(shares) => std::array::from_fn(|outcome| threshold(Some(outcome), shares[outcome])),
            None => [threshold(None, most); Outcome::COUNT],
        };
        let mut at = 0;
        samples.retain_mut(|sample| {
            let (priority, threshold) = (self.priorities[at], thresholds[sample.outcome() as usize]);
            at += 1;
            if priority > threshold && (sample.weight() as f64) < threshold {
                sample.set_weight(self.round(threshold));
            }
            priority > threshold
        });
        thresholds
    }
}

/// How many samples each outcome keeps: a sixteenth for a start, and the rest by its share of the queries.
/// `None` if there is no room for two of each, without which an error has no bound.
fn shares(samples: &[impl Weighted], most: usize) -> Option<[usize; Outcome::COUNT]> {
    let (mut counts, mut weights) = ([0; Outcome::COUNT], [0.0; Outcome::COUNT]);
    for sample in samples {
        counts[sample.outcome() as usize] += 1;
        weights[sample.outcome() as usize] += sample.weight().max(1) as f64;
    }
    let mut shares = counts.map(|count: usize| count.min((most / 16).max(2)));
    let mut left = most.checked_sub(shares.iter().sum())?;
    while left > 0 {
        let wanting: f64 =
            (0..Outcome::COUNT).filter(|&at| shares[at] < counts[at]).map(|at| weights[at]).sum();
        let per_query = left as f64 / wanting;
        for at in 0..Outcome::COUNT {
            let more = ((weights[at] * per_query).ceil() as usize).min(counts[at] - shares[at]).min(left);
            shares[at] += more;
            left -= more;
        }
    }
    Some(shares)
}

/// The sums of some samples. Estimates add up.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    pub samples: u64,
    pub queries: u64,
    pub response_bytes: u64,
    /// That of `queries`.
    pub variance: f64,
}

fn variance_of(weight: u64) -> f64 {
    weight as f64 * weight.saturating_sub(1) as f64
}

impl Estimate {
    /// Adds a sample with this weight, whose response had this size.
    #[inline]
    pub fn add(&mut self, weight: u64, response_bytes: u16) {
        let response_bytes = weight.saturating_mul(response_bytes.into());
        self.merge(&Self { samples: 1, queries: weight, response_bytes, variance: variance_of(weight) });
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.samples += other.samples;
        self.queries = self.queries.saturating_add(other.queries);
        self.response_bytes = self.response_bytes.saturating_add(other.response_bytes);
        self.variance += other.variance;
    }

    /// The standard error of `queries`, which is 0 if every query was sampled.
    ///
    /// A busy server may have had queries of this kind and given no sample of them, which the samples of
    /// quiet servers cannot show. So the error allows for one more sample of the weight `heaviest`: the
    /// largest among all samples from the same times and servers, and with the same code if only one is meant.
    pub fn standard_error(&self, heaviest: u64) -> f64 {
        (self.variance + variance_of(heaviest)).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Clone, PartialEq)]
    struct Item(Outcome, u64);

    impl Weighted for Item {
        fn outcome(&self) -> Outcome {
            self.0
        }

        fn weight(&self) -> u64 {
            self.1
        }

        fn set_weight(&mut self, weight: u64) {
            self.1 = weight;
        }
    }

    fn mixed() -> Vec<Item> {
        let kinds = [(Outcome::NoError, 1, 300), (Outcome::NoError, 40, 100), (Outcome::NxDomain, 3, 100)];
        let kinds = kinds.into_iter().chain([(Outcome::ServFail, 1, 4)]);
        kinds.flat_map(|(outcome, weight, count)| vec![Item(outcome, weight); count]).collect()
    }

    #[test]
    fn thinning_again_and_again_leaves_sums_and_their_variance_right_on_average() {
        const RUNS: u64 = 500;
        let earlier: f64 = mixed().iter().map(|item| variance_of(item.1)).sum();
        for sizes in [&[400, 200, 64][..], &[5]] {
            let (mut sum, mut squared_error, mut variance) = (0.0, 0.0, 0.0);
            for seed in 0..RUNS {
                let (mut items, mut thinner, mut estimate) =
                    (mixed(), Thinner::new(seed), Estimate::default());
                for &most in sizes {
                    thinner.thin(&mut items, most);
                    assert_eq!(items.len(), most);
                }
                items.iter().for_each(|item| estimate.add(item.1, 0));
                sum += estimate.queries as f64;
                squared_error += (estimate.queries as f64 - 4604.0).powi(2);
                variance += estimate.variance - earlier;
            }
            assert!((sum - 4604.0 * RUNS as f64).abs() < 3.0 * variance.sqrt(), "{sum}");
            assert!((0.7..1.4).contains(&(squared_error / variance)), "{squared_error} {variance}");
        }
    }

    #[test]
    fn a_rare_outcome_keeps_its_samples() {
        let mut items = mixed();
        Thinner::new(1).thin(&mut items, 64);
        assert_eq!(items[60..], vec![Item(Outcome::ServFail, 1); 4]);
    }
}
