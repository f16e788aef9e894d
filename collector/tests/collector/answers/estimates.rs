//! Estimates are as near the truth as their standard error says, however often samples were thinned.

use std::collections::BTreeMap;

use catchment_collector::store::Retention;
use catchment_collector::time::{self, DAY_S, MINUTE_S, rfc3339};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Api;
use crate::harness::{Fixture, MIDNIGHT, answered, exchange};

const SEEDS: i64 = 100;
/// What each server gives a minute. Together it is more than the collector keeps.
const SAMPLES: u64 = 1_000;
/// The queries of each server in a minute.
const LOADS: [u64; 6] = [1_000, 2_000, 20_000, 300_000, 4_000_000, 9_000_000];
const FLOOD: u64 = 500_000_000;

/// A server's traffic: a domain, its code, and its share of 1,000 queries.
fn mix(server: usize, is_flooded: bool) -> Vec<(String, u16, u64)> {
    let usual: &[u64] = if is_flooded { &[5, 2, 1, 1, 1] } else { &[450, 250, 150, 100, 50] };
    let domains = usual.iter().enumerate().map(|(rank, &share)| {
        let domain = (rank + server) % 8;
        (format!("d{domain}.example."), [0, 0, 3, 0, 0, 2, 0, 0][domain], share)
    });
    domains.chain(is_flooded.then(|| ("victim.example.".into(), 3, 990))).collect()
}

/// Each minute is a seed of its own, and in every other one the quietest server is flooded.
#[tokio::test(flavor = "multi_thread")]
async fn nine_in_ten_are_within_two_standard_errors_over_unequal_servers_and_in_a_flood() {
    let fixture = Fixture::new().await;
    let (store, api) = (&fixture.collector.store, Api::of(&fixture));
    let mut truth = BTreeMap::<(String, String), u64>::new();
    for seed in 0..SEEDS {
        let (start, mut random) = (MIDNIGHT + seed * MINUTE_S, ChaCha8Rng::seed_from_u64(seed as u64));
        for (server, load) in LOADS.into_iter().enumerate() {
            let is_flooded = server == 0 && seed % 2 == 1;
            let (mix, load) = (mix(server, is_flooded), if is_flooded { FLOOD } else { load });
            let mut thousand = Vec::new();
            for (domain, rcode, share) in &mix {
                for key in [domain.clone(), rcode.to_string(), format!("s{server}")] {
                    *truth.entry((rfc3339(start), key)).or_default() += load / 1_000 * share;
                }
                let one = exchange("192.0.2.1", domain, 1, Some(*rcode), load / SAMPLES);
                thousand.extend(std::iter::repeat_n(one, *share as usize));
            }
            let mut window = answered(start, &[exchange("192.0.2.1", "example.", 1, Some(0), load)]);
            let drawn = (0..SAMPLES as usize).map(|own| {
                let mut sample =
                    thousand[if load == SAMPLES { own } else { random.random_range(0..1_000) }].clone();
                sample.time_us = start as u64 * 1_000_000 + random.random_range(0..60_000_000);
                sample
            });
            window.answers.as_mut().unwrap().samples = Some(drawn.collect());
            fixture.store_answered("ams", &format!("s{server}"), window).await;
        }
    }
    store.roll_up(MIDNIGHT + DAY_S - 1).await.unwrap();

    // First the minutes, and then the hours that are left of them.
    for kept in [SEEDS as u64 * 5_000, 2 * 30_000] {
        let (mut tallies, mut samples, mut bias) = ([[0; 2]; 2], 0, 0.0);
        for key in ["domain", "rcode", "server"] {
            let answer = api.get(&format!("breakdown?group_by=time,{key}&step=1m&limit=9999")).await;
            for row in answer["rows"].as_array().unwrap() {
                let at = row["time"].as_str().unwrap();
                let true_queries = truth[&(at.into(), row[key].to_string().replace('"', ""))] as f64;
                let error = row["queries"].as_f64().unwrap() - true_queries;
                samples += row["samples"].as_u64().unwrap();
                bias += row["queries"].as_f64().unwrap();
                if row["samples"].as_u64() >= Some(30) {
                    let [all, near] = &mut tallies[(time::parse(at).unwrap() / MINUTE_S % 2) as usize];
                    *all += 1;
                    *near += u32::from(error.abs() <= 2.0 * row["standard_error"].as_f64().unwrap());
                }
            }
        }
        let bias = bias / truth.values().sum::<u64>() as f64 - 1.0;
        println!(
            "Of {kept} samples, [estimates, near] without and with a flood: {tallies:?}. The bias is {bias:.5}."
        );
        assert!(tallies.iter().all(|&[all, near]| all >= 100 && near * 10 >= all * 9), "{tallies:?}");
        assert!(samples == 3 * kept && bias.abs() < 0.02, "{samples} {bias}");
        store.delete_aged(&Retention::default(), time::now() + 2 * DAY_S).await.unwrap();
    }
}
