use catchment_collector::analysis::moved::{self, Options, WhatMoved};
use catchment_collector::analysis::moves::moves;
use catchment_collector::analysis::{Period, shifts};
use catchment_collector::store::block::Sums;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::world::{figures, world};
use crate::harness::{Fixture, MIDNIGHT, question};

/// The moves of network 0, which is given by its queries at each location, among two steady ones.
fn moves_of(before: &[u64], after: &[u64]) -> Vec<(usize, usize, u64)> {
    let period = |own: &[u64]| {
        let own = own.iter().enumerate().map(|(location, &queries)| (0, location, queries));
        let rows = own.chain([(1, 0, 500), (2, 1, 500)]).map(|(asn, location, queries)| {
            let mut sums = Sums::default();
            sums.counts.queries = queries;
            (asn, location, sums)
        });
        rows.collect::<Vec<_>>()
    };
    moves(period(before), period(after)).iter().map(|found| (found.from, found.to, found.queries)).collect()
}

#[test]
fn a_loss_is_shared_among_the_locations_that_gained() {
    assert_eq!(moves_of(&[1_000, 0, 0], &[0, 750, 250]), [(0, 1, 750), (0, 2, 250)]);
    assert_eq!(moves_of(&[800, 200], &[300, 700]), [(0, 1, 500)]);
    assert_eq!(moves_of(&[9_500, 500], &[10_000, 0]), [(1, 0, 500)]);
}

#[test]
fn a_steady_split_a_wobble_a_newcomer_and_a_flood_are_no_moves() {
    let cases: [(&[u64], &[u64]); 7] = [
        (&[700, 300], &[7_000, 3_000]),
        (&[5_000, 5_000], &[4_000, 6_000]),
        (&[3, 1], &[1, 3]),
        (&[0, 0], &[900, 100]),
        (&[1_000, 0], &[1_000, 1_000_000]),
        (&[1_000, 1_000_000], &[1_000, 0]),
        (&[500, 500], &[500, 0]),
    ];
    for (before, after) in cases {
        assert_eq!(moves_of(before, after), [], "{before:?} to {after:?}");
    }
}

#[test]
fn sampling_noise_in_a_steady_split_is_no_move() {
    let mut random = ChaCha8Rng::seed_from_u64(7);
    for _ in 0..500 {
        let share = random.random_range(0.02..0.98);
        let [before, after] = [(); 2].map(|()| {
            let queries = random.random_range(5..400);
            let first = (0..queries).filter(|_| random.random_bool(share)).count() as u64;
            [first, queries - first]
        });
        assert_eq!(moves_of(&before, &after), [], "{before:?} to {after:?}");
    }
}

fn minutes(period: &Period) -> [i64; 2] {
    [period.from, period.to].map(|at| (at.timestamp() - MIDNIGHT) / 60)
}

/// Singapore is withdrawn in minute 3. Network 2 is always split, and 4's split follows the sun.
async fn withdrawal() -> Fixture {
    let fixture = world().await;
    for minute in 0..3 {
        fixture.answer(minute, "sin", &[(1, "JP", 100, 30), (3, "AU", 40, 90)]).await;
        fixture.answer(minute, "ams", &[(2, "NL", 70, 10), (4, "NL", 90, 10)]).await;
        fixture.answer(minute, "sao", &[(2, "NL", 30, 190), (4, "BR", 10, 10)]).await;
    }
    fixture.answer(3, "sin", &[]).await;
    fixture.answer(3, "ams", &[(1, "JP", 150, 230), (2, "NL", 140, 10), (4, "NL", 20, 10)]).await;
    fixture
        .answer(3, "sao", &[(1, "JP", 50, 270), (3, "AU", 80, 310), (2, "NL", 60, 190), (4, "BR", 180, 10)])
        .await;
    fixture
}

async fn compare(fixture: &Fixture, parameters: &str, before_from: Option<&str>) -> WhatMoved {
    let options = Options { before_from: before_from.map(String::from), before_to: None };
    moved::report(fixture.db(), &question(parameters), &options).await.unwrap()
}

#[tokio::test]
async fn periods_of_different_length_and_volume_give_the_matrix_and_the_rtts() {
    let fixture = withdrawal().await;
    let report = compare(&fixture, "from=2026-01-01T00:03", Some("2026-01-01")).await;
    let rows = report
        .rows
        .iter()
        .map(|row| (row.asn, &*row.from, &*row.to, row.queries, row.share, row.before, row.after));
    let expected = [
        (1, "sin", "ams", 150, 0.75, figures(300, 30.0, 1.0), figures(150, 230.0, 1.0)),
        (3, "sin", "sao", 80, 1.0, figures(120, 90.0, 1.0), figures(80, 310.0, 1.0)),
        (1, "sin", "sao", 50, 0.25, figures(300, 30.0, 1.0), figures(50, 270.0, 1.0)),
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected);
    let matrix: Vec<_> = report.matrix.iter().map(|flow| (&*flow.from, &*flow.to, flow.queries)).collect();
    assert_eq!(matrix, [("sao", "sao", 240), ("ams", "ams", 160), ("sin", "ams", 150), ("sin", "sao", 130)]);
    assert_eq!(
        (report.moved_queries, report.total_before.queries, report.total_after.queries),
        (280, 1_020, 680)
    );

    let to_amsterdam = compare(&fixture, "from=2026-01-01T00:03&location=ams", Some("2026-01-01")).await;
    assert_eq!(to_amsterdam.rows, report.rows[..1]);
}

#[tokio::test]
async fn the_earlier_period_is_as_long_as_the_later_or_half_of_all() {
    let fixture = withdrawal().await;
    for (parameters, expected) in [("from=2026-01-01T00:03", [[2, 3], [3, 4]]), ("", [[0, 2], [2, 4]])] {
        let report = compare(&fixture, parameters, None).await;
        assert_eq!([minutes(&report.before), minutes(&report.after)], expected);
    }
}

#[tokio::test]
async fn a_withdrawal_and_its_end_are_shifts_and_a_flood_is_not() {
    let (fixture, mut random) = (world().await, ChaCha8Rng::seed_from_u64(1));
    for minute in 0..30 {
        // The withdrawal starts in the middle of minute 8.
        let gone = match minute {
            8 => 500,
            9..15 => 1_000,
            _ => 0,
        };
        let flood = if (22..25).contains(&minute) { 50_000 } else { 0 };
        let mut noise = || random.random_range(1..60);
        fixture.answer(minute, "sin", &[(1, "JP", 1_000 - gone + noise(), 0)]).await;
        fixture.answer(minute, "ams", &[(2, "NL", 3_000 + gone + flood + noise(), 0)]).await;
    }
    let report = shifts::report(fixture.db(), &question("")).await.unwrap();
    let rows: Vec<_> = report
        .rows
        .iter()
        .map(|row| (&*row.from, &*row.to, minutes(&row.before), minutes(&row.after)))
        .collect();
    assert_eq!(rows, [("sin", "ams", [0, 8], [9, 15]), ("ams", "sin", [9, 15], [15, 30])]);
    assert_eq!(report.main(), report.rows.first());
}

#[tokio::test]
async fn a_gap_in_collection_is_no_move_and_is_noted() {
    let fixture = world().await;
    for minute in 0..8 {
        fixture.answer(minute, "ams", &[(1, "NL", 500, 10), (2, "DE", 500, 10)]).await;
        if minute < 4 {
            fixture.answer(minute, "sin", &[(1, "NL", 500, 200)]).await;
        }
        if minute < 5 {
            fixture.answer(minute, "sao", &[(2, "DE", 500, 200)]).await;
        }
    }
    let report = compare(&fixture, "", None).await;
    assert_eq!(report.rows, []);
    let [unwatched, partly] = &report.notes[..] else { panic!("{:?}", report.notes) };
    assert!(unwatched.starts_with("Not watched") && unwatched.ends_with(": sin."), "{unwatched}");
    assert!(partly.contains("in part") && partly.ends_with(": sao."), "{partly}");
}

#[tokio::test]
async fn a_move_to_a_location_that_was_watched_in_part_keeps_its_true_counts() {
    let fixture = world().await;
    fixture.answer(0, "sin", &[(1, "JP", 400, 30)]).await;
    fixture.answer(1, "sin", &[(1, "JP", 400, 30)]).await;
    fixture.answer(1, "ams", &[(2, "NL", 100, 10)]).await;
    for minute in 2..4 {
        fixture.answer(minute, "sin", &[]).await;
        fixture.answer(minute, "ams", &[(1, "JP", 400, 230), (2, "NL", 100, 10)]).await;
    }
    let report = compare(&fixture, "", None).await;
    let rows = report.rows.iter().map(|row| (row.asn, &*row.from, &*row.to, row.queries, row.after));
    assert_eq!(rows.collect::<Vec<_>>(), [(1, "sin", "ams", 800, figures(800, 230.0, 1.0))]);
}

#[tokio::test]
async fn one_gap_that_starts_as_another_ends_is_no_shift() {
    let fixture = world().await;
    for minute in 0..8 {
        fixture.answer(minute, "ams", &[(2, "NL", 1_000, 0)]).await;
        fixture.answer(minute, if minute < 4 { "sin" } else { "sao" }, &[(1, "JP", 1_000, 0)]).await;
    }
    let report = shifts::report(fixture.db(), &question("")).await.unwrap();
    assert_eq!(report.rows, []);
    assert!(report.notes[0].ends_with(": sao, sin."), "{:?}", report.notes);
}
