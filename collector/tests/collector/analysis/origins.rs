use catchment_collector::analysis::origins::{self, Level};
use catchment_collector::analysis::{catchments, clients};
use catchment_collector::query::Question;
use catchment_collector::store::Retention;
use catchment_collector::time::{self, DAY_S};
use catchment_protocol::window::Window;

use super::world::{figures, world};
use crate::harness::{Fixture, MIDNIGHT, WindowBuilder, question, window};

async fn two_regions() -> Fixture {
    let fixture = world().await;
    fixture
        .answer(0, "ams", &[(1, "NL", 600, 10), (2, "NL", 200, 50), (3, "DE", 200, 0), (4, "BR", 50, 200)])
        .await;
    fixture.answer(0, "sao", &[(5, "BR", 200, 20)]).await;
    fixture
}

#[tokio::test]
async fn a_region_has_its_share_mean_weighted_rtt_coverage_and_percentiles() {
    let fixture = two_regions().await;
    let report = origins::report(fixture.db(), &question("percentiles=true"), None).await.unwrap();
    let rows = report.rows.iter().map(|row| {
        let traffic = &row.traffic;
        let rtts = [
            traffic.rtt_mean_ms,
            traffic.rtt_weighted_ms,
            traffic.rtt_p50_ms.flatten(),
            traffic.rtt_p90_ms.flatten(),
        ];
        (
            Level::Region.value(traffic),
            traffic.queries,
            row.share,
            rtts.map(Option::unwrap),
            traffic.rtt_coverage,
        )
    });
    // Europe: (600 × 10 + 200 × 50) ÷ 800. The Americas: (50 × 200 + 200 × 20) ÷ 250.
    let expected = [
        ("Europe".to_owned(), 1_000, 0.8, [30.0, 20.0, 10.0, 50.0], 0.8),
        ("Americas".to_owned(), 250, 0.2, [110.0, 56.0, 20.0, 200.0], 1.0),
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn each_level_narrows_into_the_next_and_a_limit_leaves_the_shares_alone() {
    let fixture = two_regions().await;
    for (filter, level, first, share) in [
        ("region=europe", Level::Subregion, "Western Europe", 1.0),
        ("subregion=Western Europe", Level::Country, "NL", 0.8),
        ("country=NL&limit=1", Level::Asn, "1", 0.75),
    ] {
        let report = origins::report(fixture.db(), &question(filter), None).await.unwrap();
        assert_eq!(
            (report.by, level.value(&report.rows[0].traffic), report.rows[0].share),
            (level, first.into(), share)
        );
    }
}

#[tokio::test]
async fn the_matrix_splits_each_region_by_location() {
    let matrix = catchments::report(two_regions().await.db(), &question(""), None).await.unwrap();
    let cells = matrix.rows.iter().flat_map(|row| {
        row.locations.iter().map(|cell| (&*row.origin, &*cell.location, cell.share, cell.figures))
    });
    let expected = [
        ("Europe", "ams", 1.0, figures(1_000, 20.0, 0.8)),
        ("Americas", "sao", 0.8, figures(200, 20.0, 1.0)),
        ("Americas", "ams", 0.2, figures(50, 200.0, 1.0)),
    ];
    assert_eq!(cells.collect::<Vec<_>>(), expected);
    assert_eq!(matrix.locations, ["ams", "sao"]);
}

async fn export(fixture: &Fixture, question: &Question) -> String {
    String::from_utf8(clients::write_csv(fixture.db(), question, Vec::new()).await.unwrap()).unwrap()
}

/// The number of rows, and the sum of `cnt`.
fn totals(csv: &str) -> (usize, u64) {
    let counts = csv.lines().skip(1).map(|line| line.rsplit(',').nth(2).unwrap().parse::<u64>().unwrap());
    (csv.lines().count() - 1, counts.sum())
}

#[tokio::test]
async fn the_export_has_the_fixed_columns_with_rtts_in_seconds_and_folded_rows() {
    let fixture = Fixture::new().await;
    for minute in 0..2 {
        let rows = window(MIDNIGHT + minute * 60)
            .row("198.51.100.7", "a4", 10, &[16 + 16 * minute as u32])
            .row("2001:db8::1", "b6", 3, &[])
            .row("100.64.0.0/24", "a4", 5, &[])
            .row("*", "a4", 100, &[]);
        fixture.store("ams", "=ns1", rows).await;
    }
    let expected = "server,ipv,asn,country_code,region,sub_region,country_name,src,anycast,cnt,rtt_mean,rtt_count\n\
        '=ns1,4,-1,,,,,100.64.0.0/24,a4,10,,0\n\
        '=ns1,4,64501,BR,Americas,South America,Brazil,198.51.100.7,a4,20,0.024000,2\n\
        '=ns1,6,64503,DE,Europe,Western Europe,Germany,2001:db8::1,b6,6,,0\n\
        '=ns1,4,-1,,,,,,a4,200,,0\n";
    assert_eq!(export(&fixture, &question("limit=1")).await, expected);
}

#[tokio::test]
async fn the_export_agrees_with_the_traffic_api_under_every_filter_and_after_ageing() {
    let fixture = two_regions().await;
    fixture.answer_at("b4", 1_500, "ams", &[(1, "NL", 7, 10), (6, "JP", 11, 0)]).await;
    fixture.store("sao", "sao2", window(MIDNIGHT).row("2001:db8::1", "b6", 13, &[])).await;
    let filters = [
        "",
        "location=sao",
        "server=sao2",
        "anycast=b",
        "anycast=a4",
        "ip_version=6",
        "asn=1,4",
        "asn=-1",
        "country=br",
        "region=unknown",
        "subregion=Eastern Asia",
        "client=10.1.0.0/16",
        "to=2026-01-02",
    ];
    for filter in filters {
        let expected = fixture.traffic(filter).await.rows[0].queries;
        assert_eq!(totals(&export(&fixture, &question(filter)).await).1, expected, "{filter}");
    }
    let later = time::now() + 30 * DAY_S;
    fixture.db().roll_up(later).await.unwrap();
    fixture.db().delete_aged(&Retention::default(), later).await.unwrap();
    let aged = export(&fixture, &question("")).await;
    assert_eq!(totals(&aged).1, 1_281);
    assert!(aged.contains(",4,6,JP,Asia,Eastern Asia,Japan,,b4,11,,0"), "{aged}");
}

#[tokio::test]
async fn the_export_gives_each_client_once_when_it_takes_several_passes() {
    const CLIENTS: u32 = 26_000;
    let fixture = Fixture::new().await;
    let mut rows = window(0).row("*", "a4", 5, &[]);
    for client in 0..CLIENTS {
        rows =
            rows.row(&std::net::Ipv4Addr::from_bits(0x0a00_0001 + (client << 8)).to_string(), "a4", 1, &[]);
    }
    for hour in 0..3 {
        if hour == 2 {
            fixture.db().roll_up(time::now() + DAY_S).await.unwrap();
        }
        fixture
            .store("ams", "ns1", WindowBuilder(Window { start: MIDNIGHT + hour * 3_600, ..rows.0.clone() }))
            .await;
    }
    let expected = (CLIENTS as usize + 1, u64::from(CLIENTS + 5) * 3);
    assert_eq!(totals(&export(&fixture, &question("")).await), expected);
}
