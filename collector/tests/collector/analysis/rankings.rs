use std::cmp::Reverse;

use catchment_collector::analysis::bad_routing::{self, Fault};
use catchment_collector::analysis::build::{self, Rank};
use catchment_collector::analysis::{exchanges, peering};
use catchment_collector::time;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::world::{COUNTRIES, NETWORKS, Sent, figures, world};
use crate::harness::{Fixture, question};

async fn africa() -> Fixture {
    let fixture = world().await;
    fixture
        .answer(0, "ams", &[(1, "ZA", 600, 150), (2, "ZA", 100, 200), (3, "ZA", 100, 0), (1, "NL", 5_000, 5)])
        .await;
    fixture.answer_at("b4", 0, "ams", &[(2, "ZA", 100, 300), (4, "ZA", 100, 20)]).await;
    fixture.answer_at("other4", 0, "sao", &[(9, "ZA", 250, 900)]).await;
    fixture.put_exchanges(&[(1, "NL", &[1, 2]), (2, "ZA", &[2, 3, 4, 50]), (3, "ZA", &[50])]).await;
    exchanges::assign(fixture.db(), "ams", &[1]).await.unwrap();
    fixture
}

#[tokio::test]
async fn exchanges_are_ranked_by_the_chosen_regions_traffic() {
    let fixture = africa().await;
    let report = build::report(fixture.db(), &question("region=Africa"), build::Options::default(), true)
        .await
        .unwrap();
    let rows = report.rows.iter().map(|row| {
        let slowest = row.slowest_anycast.as_ref().map(|slowest| (&*slowest.anycast, slowest.figures));
        (
            row.exchange.id,
            row.asns,
            row.figures,
            row.share,
            row.new_queries,
            row.locations.join(""),
            slowest.unwrap(),
        )
    });
    // (600 × 150 + 100 × 200 + 100 × 300) ÷ 800, and (100 × 200 + 100 × 300 + 100 × 20) ÷ 300.
    let expected = [
        (1, 2, figures(800, 175.0, 1.0), 0.64, 0, "ams".to_owned(), ("b4", figures(100, 300.0, 1.0))),
        (
            2,
            3,
            figures(400, 52_000_000.0 / 300.0 / 1_000.0, 0.75),
            0.32,
            200,
            String::new(),
            ("a4", figures(200, 200.0, 0.5)),
        ),
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected);
    assert_eq!(
        report.slowest_anycast.map(|slowest| (slowest.anycast, slowest.figures)),
        Some(("b4".into(), figures(200, 160.0, 1.0)))
    );
}

#[tokio::test]
async fn only_the_slow_traffic_of_networks_that_are_not_peers_is_at_stake() {
    let fixture = africa().await;
    let prospects = async || {
        let rows =
            peering::report(fixture.db(), &question(""), peering::Options::default()).await.unwrap().rows;
        Vec::from_iter(
            rows.iter().map(|row| (row.asn, row.figures, row.query_ms_at_stake, row.exchanges[0].is_rs_peer)),
        )
    };
    let expected = [
        (1, figures(600, 150.0, 1.0), 90_000.0, Some(false)),
        (2, figures(200, 250.0, 1.0), 50_000.0, Some(true)),
    ];
    assert_eq!(prospects().await, expected);
    exchanges::set_peers(fixture.db(), &[1]).await.unwrap();
    assert_eq!(prospects().await, expected[1..]);
}

const LOCATIONS: [&str; 3] = ["ams", "sao", "sin"];

/// Random traffic and exchanges, kept as plain lists that the naive rankings loop over.
struct Seeded {
    fixture: Fixture,
    traffic: Vec<(&'static str, Sent)>,
    exchanges: Vec<(u32, &'static str, Vec<u32>)>,
}

async fn seeded(seed: u64) -> Seeded {
    let (fixture, mut random, mut traffic) = (world().await, ChaCha8Rng::seed_from_u64(seed), Vec::new());
    for (minute, location) in (0..).zip(LOCATIONS) {
        let mut sent = Vec::new();
        for (asn, country) in (1..=NETWORKS).flat_map(|asn| COUNTRIES.map(|country| (asn, country))) {
            if random.random_bool(0.12) {
                let rtt_ms =
                    if random.random_bool(0.2) { 0 } else { random.random_range(1..12u32).pow(2) * 2 };
                sent.push((asn, country, random.random_range(1..100_000), rtt_ms));
            }
        }
        // The last location's window stays pending.
        fixture.db().roll_up(time::now() + 3_600).await.unwrap();
        fixture.answer(minute * 70, location, &sent).await;
        traffic.extend(sent.into_iter().map(|sent| (location, sent)));
    }
    let exchange = |id| {
        (id, COUNTRIES[id as usize % 8], (1..=NETWORKS + 9).filter(|_| random.random_bool(0.2)).collect())
    };
    let exchanges: Vec<(_, _, Vec<_>)> = (1..=25).map(exchange).collect();
    fixture
        .put_exchanges(&Vec::from_iter(
            exchanges.iter().map(|(id, country, asns)| (*id, *country, &asns[..])),
        ))
        .await;
    Seeded { fixture, traffic, exchanges }
}

#[tokio::test]
async fn where_to_build_agrees_with_a_naive_ranking() {
    let chosen = ["NL", "DE", "SE", "ZA"];
    for seed in 0..3 {
        let Seeded { fixture, traffic, exchanges } = seeded(seed).await;
        let queries_of = |asn| {
            traffic
                .iter()
                .filter(|(_, sent)| sent.0 == asn && chosen.contains(&sent.1))
                .map(|(_, sent)| sent.2)
                .sum::<u64>()
        };
        for (rank, top_asns, inside) in
            [(Rank::Queries, None, false), (Rank::Asns, None, true), (Rank::Asns, Some(10), false)]
        {
            let counts = |&&asn: &&u32| {
                let busier = (1..=NETWORKS).filter(|&other| queries_of(other) > queries_of(asn)).count();
                queries_of(asn) > 0 && top_asns.is_none_or(|top| busier < top)
            };
            let mut expected = Vec::new();
            for (id, _, asns) in
                exchanges.iter().filter(|(_, country, _)| !inside || chosen.contains(country))
            {
                let present: Vec<_> = asns.iter().filter(counts).map(|&asn| queries_of(asn)).collect();
                if !present.is_empty() {
                    expected.push((*id, present.len(), present.iter().sum::<u64>()));
                }
            }
            expected.sort_by_key(|&(_, asns, queries)| {
                Reverse((if rank == Rank::Asns { asns } else { 0 }, queries))
            });

            let options = build::Options { rank, top_asns, inside };
            let report = build::report(fixture.db(), &question("region=Europe,Africa"), options, seed == 0)
                .await
                .unwrap();
            let found: Vec<_> =
                report.rows.iter().map(|row| (row.exchange.id, row.asns, row.figures.queries)).collect();
            assert!(found.len() > 5);
            assert_eq!(found, expected, "seed {seed}, {options:?}");
        }
    }
}

#[tokio::test]
async fn whom_to_peer_with_agrees_with_a_naive_ranking() {
    for seed in 3..6 {
        let Seeded { fixture, traffic, exchanges: all } = seeded(seed).await;
        exchanges::assign(fixture.db(), "ams", &[1, 2, 3]).await.unwrap();
        exchanges::assign(fixture.db(), "sao", &[4]).await.unwrap();
        exchanges::set_peers(fixture.db(), &Vec::from_iter(1..=10)).await.unwrap();
        let mut expected = Vec::new();
        for asn in (11..=NETWORKS).filter(|asn| all[..3].iter().any(|(_, _, asns)| asns.contains(asn))) {
            let slow = traffic.iter().filter(|(_, sent)| sent.0 == asn && sent.3 >= 30);
            expected.push((asn, slow.map(|(_, sent)| sent.2 * u64::from(sent.3)).sum::<u64>()));
        }
        expected.retain(|&(_, stake)| stake > 0);
        expected.sort_by_key(|&(_, stake)| Reverse(stake));

        let report = peering::report(fixture.db(), &question("location=ams"), peering::Options::default())
            .await
            .unwrap();
        let found: Vec<_> =
            report.rows.iter().map(|row| (row.asn, row.query_ms_at_stake.round() as u64)).collect();
        assert!(found.len() > 5);
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[tokio::test]
async fn bad_routing_agrees_with_a_naive_search() {
    for seed in 6..9 {
        let Seeded { fixture, traffic, .. } = seeded(seed).await;
        let rtt_ms = |location, country, asn: Option<u32>| {
            let rows = traffic.iter().filter(|(at, sent)| *at == location && sent.1 == country && sent.3 > 0);
            let rows: Vec<_> =
                rows.map(|(_, sent)| sent).filter(|sent| asn.is_none_or(|asn| asn == sent.0)).collect();
            let queries: u64 = rows.iter().map(|sent| sent.2).sum();
            (queries >= 20).then(|| {
                rows.iter().map(|sent| sent.2 as f64 * f64::from(sent.3)).sum::<f64>() / queries as f64
            })
        };
        let mut expected = Vec::new();
        for &(location, (asn, country, queries, ms)) in
            traffic.iter().filter(|(_, sent)| sent.3 >= 50 && sent.2 >= 20)
        {
            let best = |asn| {
                let others = LOCATIONS
                    .into_iter()
                    .filter(|&other| other != location)
                    .filter_map(|other| rtt_ms(other, country, asn));
                others.filter(|other_ms| other_ms * 2.0 <= f64::from(ms)).reduce(f64::min)
            };
            expected.extend(
                best(Some(asn))
                    .or(best(None))
                    .map(|best_ms| (queries as f64 * (f64::from(ms) - best_ms), asn, location)),
            );
        }
        expected.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut found = bad_routing::report(
            fixture.db(),
            &question(&format!("country={}", COUNTRIES.join(","))),
            bad_routing::Options::default(),
        )
        .await
        .unwrap()
        .rows;
        found.retain(|finding| finding.kind == Fault::ServedFar);
        assert!(found.len() > 5);
        let found: Vec<_> = found.iter().map(|row| (row.asn, &*row.location)).collect();
        assert_eq!(
            found,
            Vec::from_iter(expected.iter().map(|&(_, asn, location)| (asn, location))),
            "seed {seed}"
        );
    }
}
