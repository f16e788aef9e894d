use catchment_collector::analysis::bad_routing::{self, Fault, Finding, Options, Witness};

use super::world::{figures, world};
use crate::harness::{Fixture, question};

async fn findings(fixture: &Fixture, parameters: &str) -> Vec<Finding> {
    bad_routing::report(fixture.db(), &question(parameters), Options::default()).await.unwrap().rows
}

#[tokio::test]
async fn a_network_served_far_away_is_flagged_with_its_own_and_its_countrys_evidence() {
    let fixture = world().await;
    fixture.answer(0, "ams", &[(1, "BR", 300, 200), (3, "BR", 100, 180)]).await;
    fixture.answer(0, "sao", &[(1, "BR", 100, 20), (2, "BR", 300, 12)]).await;
    let found = findings(&fixture, "").await;
    let rows = found
        .iter()
        .map(|row| (row.kind, row.asn, &*row.location, row.figures, row.share, row.excess_query_ms));
    // Brazil at sao: (100 × 20 + 300 × 12) ÷ 400 = 14. Then 300 × (200 − 20), and 100 × (180 − 14).
    let expected = [
        (Fault::ServedFar, 1, "ams", figures(300, 200.0, 1.0), 0.75, 54_000.0),
        (Fault::ServedFar, 3, "ams", figures(100, 180.0, 1.0), 1.0, 16_600.0),
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected);
    let evidence: Vec<_> =
        found[0].evidence.iter().map(|row| (row.kind, &*row.location, row.figures)).collect();
    let expected = [
        (Witness::SameNetwork, "sao", figures(100, 20.0, 1.0)),
        (Witness::SameCountry, "sao", figures(400, 14.0, 1.0)),
    ];
    assert_eq!(evidence, expected);
    assert_eq!(found[0].as_name.as_deref(), Some("Network 1"));

    assert_eq!(findings(&fixture, "asn=3&location=ams&country=BR").await, found[1..]);
    assert_eq!(findings(&fixture, "location=sao").await, []);
}

#[tokio::test]
async fn distance_alone_and_thin_evidence_are_not_bad_routing() {
    let fixture = world().await;
    // Far from every location; near in another country; slower but near; faster on five queries; unmeasured.
    let here =
        [(1, "ZA", 500, 160), (2, "NL", 500, 5), (3, "DE", 500, 40), (4, "JP", 500, 220), (5, "BR", 500, 0)];
    let there =
        [(1, "ZA", 500, 120), (2, "AU", 500, 300), (3, "DE", 500, 8), (4, "JP", 5, 10), (5, "BR", 500, 10)];
    fixture.answer(0, "ams", &here).await;
    fixture.answer(0, "sao", &there).await;
    assert_eq!(findings(&fixture, "").await, []);
}

#[tokio::test]
async fn a_worldwide_network_on_one_location_is_flagged_only_if_there_are_others() {
    let fixture = world().await;
    let worldwide = [(1, "NL", 500, 10), (1, "BR", 300, 200), (1, "JP", 200, 240)];
    let spread = [(2, "NL", 500, 10), (2, "SE", 300, 20), (2, "ZA", 200, 150)];
    fixture.answer(0, "ams", &[worldwide, spread].concat()).await;
    assert_eq!(findings(&fixture, "").await, []);

    fixture.answer(0, "sao", &[(2, "BR", 400, 20)]).await;
    let found = findings(&fixture, "").await;
    let kinds: Vec<_> = findings(&fixture, "asn=1").await.iter().map(|finding| finding.kind).collect();
    assert_eq!(kinds, [Fault::OneLocation, Fault::ServedFar]);
    // (500 × 10 + 300 × 200 + 200 × 240) ÷ 1,000, and only Brazil is known to do better: 300 × (200 − 20).
    let rows: Vec<_> =
        found.iter().map(|row| (row.asn, &*row.location, row.figures, row.excess_query_ms)).collect();
    assert_eq!(rows, [(1, "ams", figures(1_000, 113.0, 1.0), 54_000.0)]);
    let regions: Vec<_> =
        found[0].evidence.iter().map(|row| (row.region.unwrap(), row.figures.queries)).collect();
    assert_eq!(regions, [("Europe", 500), ("Americas", 300), ("Asia", 200)]);
}
