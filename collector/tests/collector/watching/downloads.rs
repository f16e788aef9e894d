//! Paging and CSV.

use catchment_collector::time;
use reqwest::Method;

use super::{assert_says, rows, steady, visit};
use crate::harness::{Fixture, MIDNIGHT, window};

#[tokio::test]
async fn explore_has_a_total_and_its_links_skip_no_row_when_traffic_arrives() {
    let fixture = Fixture::new().await;
    let start = time::floor(time::now(), 60) - 120;
    let clients =
        (1..=60).fold(window(start), |window, host| window.row(&format!("192.0.2.{host}"), "a4", host, &[]));
    fixture.store("ams", "ams1", clients).await;
    let mut browser = visit(&fixture);
    let first = browser.get("/explore?group_by=client&range=1h").await;
    assert_says(&first, "Total 1,830 100%");

    fixture.store("ams", "ams1", window(start + 60).row("192.0.2.1", "a4", 9_000, &[])).await;
    let link = |part: &str| first.attributes("href").into_iter().find(|href| href.contains(part)).unwrap();
    assert_says(&browser.get(&link("offset=50")).await, "192.0.2.2 2 0.1% 0% – 0% – 0 192.0.2.1 1 ");
    let all = rows(&mut browser, &link("csv=traffic")).await;
    assert!(all.len() == 60 && all[59].starts_with("192.0.2.1,1,"), "{all:?}");
}

#[tokio::test]
async fn every_download_has_the_mark_that_excel_needs_and_a_pipe_gets_it_on_request() {
    let fixture = Fixture::new().await;
    steady(&fixture, "São Paulo", "são1", [0]).await;
    let running = fixture.run();
    let routes = [
        "traffic?group_by=server&format=csv",
        "analysis/catchments?format=excel",
        "analysis/clients?format=excel",
    ];
    for path in
        routes.map(|route| format!("/api/v1/{route}")).into_iter().chain(["/?range=all&csv=locations".into()])
    {
        let file = running.request(Method::GET, &path).send().await.unwrap().bytes().await.unwrap();
        let file = String::from_utf8(file.into()).unwrap();
        assert!(
            file.starts_with('\u{feff}') && file.contains("ão") && file.ends_with("\r\n"),
            "{path}: {file}"
        );
    }
    for report in ["catchments", "clients"] {
        let [plain, marked] =
            ["csv", "excel"].map(|format| fixture.command(&format!("report {report} --format {format}")));
        let (plain, path) = (plain.unwrap(), format!("/api/v1/analysis/{report}?format=csv"));
        assert_eq!(marked.unwrap(), format!("\u{feff}{}", plain.replace('\n', "\r\n")));
        assert_eq!(running.request(Method::GET, &path).send().await.unwrap().bytes().await.unwrap(), plain);
    }
}

#[tokio::test]
async fn an_rtt_below_a_millisecond_keeps_its_digits() {
    let fixture = Fixture::new().await;
    let mut near = window(MIDNIGHT).row("192.0.2.1", "a4", 9, &[]);
    near.0.rows[0].counts.rtt = catchment_protocol::window::Rtt::sample(45);
    fixture.store("ams", "ams1", near).await;
    assert_says(&visit(&fixture).get("/?range=all").await, "Weighted RTT 45 µs");
    assert!(fixture.command("report origins").unwrap().contains(" 0.045 "));
}
