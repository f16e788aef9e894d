//! The reports that are made from zones.

use catchment_collector::analysis::rssac002::{self, Metric, Options};
use catchment_collector::time::{DAY_S, HOUR_S};

use crate::harness::{MIDNIGHT, answered, exchange, question, window};
use crate::incident::{incident, minute};
use crate::web::browser::Browser;

#[tokio::test]
async fn a_month_has_icanns_fields_and_the_share_in_which_each_zone_was_counted() {
    let fixture = incident().await;
    for start in [MIDNIGHT - 60, MIDNIGHT + 31 * DAY_S - 60, MIDNIGHT + 31 * DAY_S] {
        fixture.store_answered("ams", "ns1", minute(start, "x.victim.example.")).await;
    }
    // A minute from before the probe was upgraded is not one in which zones were watched.
    fixture.store("ams", "ns1", window(MIDNIGHT + DAY_S + HOUR_S).row("192.0.2.1", "a4", 900, &[])).await;
    let header = "month,zone,dns-udp-queries-received,dns-udp-queries-responded,dns-tcp-queries-received,\
                  dns-tcp-queries-responded,watched";
    // Two of January's 44,640 minutes.
    let rows = ["2026-01,example.,1680,1560,0,0,0.000045", "2026-01,test.,0,0,120,120,0.000045"];
    let csv = fixture.command("report zones --month 2026-01 --format csv").unwrap();
    assert_eq!(Vec::from_iter(csv.lines()), [header, rows[0], rows[1]]);
    assert!(fixture.command("report zones --month 2026-01").unwrap().contains("not scaled up"));
    for (flags, cure) in [
        ("--month 2026-01-05", "calendar month"),
        ("--last 6h", "calendar month"),
        ("--asn 1", "remove the others"),
    ] {
        assert!(fixture.command(&format!("report zones {flags}")).unwrap_err().contains(cure), "{flags}");
    }

    let mut browser = Browser::administrator(&fixture.run().url);
    let answer = browser.get("/api/v1/analysis/zones?month=2026-01&zone=Test").await.json();
    assert_eq!(
        (answer["rows"].as_array().unwrap().len(), &answer["rows"][0]["dns-tcp-queries-responded"]),
        (1, &120.into())
    );
    let download = browser.get("/zones/report?month=2026-01&anycast=a&csv=activity").await.body;
    assert_eq!(Vec::from_iter(download.lines().skip(1)), [&rows[0]["2026-01,".len()..]]);
}

#[tokio::test]
async fn a_zone_that_was_added_or_removed_was_not_watched_for_the_rest_of_that_day() {
    let fixture = incident().await;
    let only_example = [exchange("192.0.2.1", "www.shop.example.", 1, Some(0), 900)];
    for start in [MIDNIGHT + HOUR_S, MIDNIGHT + DAY_S, MIDNIGHT + 2 * DAY_S] {
        fixture.store_answered("ams", "ns1", answered(start, &only_example)).await;
    }
    fixture.store_answered("ams", "ns1", minute(MIDNIGHT + 2 * DAY_S + HOUR_S, "x.victim.example.")).await;
    let csv = fixture.command("report zones --month 2026-01 --format csv").unwrap();
    let watched = Vec::from_iter(csv.lines().skip(1).map(|line| line.rsplit(',').next().unwrap()));
    // Five minutes for `example`, and two for `test`.
    assert_eq!(watched, ["0.000112", "0.000045"]);
}

#[tokio::test]
async fn rssac002_of_one_anycast_has_only_its_traffic_and_nothing_for_a_day_without_answers() {
    let fixture = incident().await;
    fixture.store("ams", "ns1", window(MIDNIGHT + DAY_S).row("192.0.2.1", "b4", 900, &[])).await;
    let report = rssac002::report(fixture.db(), &question("anycast=b"), &Options::default()).await.unwrap();
    let counted = |document: &rssac002::Document| {
        let measures = document
            .measures
            .iter()
            .filter(|measure| measure.count > 0 && measure.histogram != Some("tcp-request-sizes"));
        (
            document.metric,
            document.estimate,
            Vec::from_iter(measures.map(|own| format!("{}: {}", own.key, own.count))).join(", "),
        )
    };
    let expected = [
        (
            Metric::TrafficVolume,
            false,
            "dns-tcp-queries-received-ipv4: 60, dns-tcp-responses-sent-ipv4: 60".into(),
        ),
        (Metric::TrafficSizes, true, "48-63: 60".into()),
        (Metric::RcodeVolume, false, "2: 60".into()),
    ];
    assert_eq!(Vec::from_iter(report.documents.iter().map(counted)), expected);
    assert!(report.documents[1].to_yaml().contains("# An estimate, from samples"));
}
