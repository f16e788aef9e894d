//! The parameters of the routes, their pages and CSV, and `report traffic`.

use catchment_collector::time::{self, DAY_S, HOUR_S, MINUTE_S};
use serde_json::{Value, json};

use super::Api;
use crate::harness::{Fixture, answered, exchange};
use crate::upkeep::command;

/// The same minute an hour ago, and the day before yesterday at noon.
async fn incident() -> Fixture {
    let fixture = Fixture::new().await;
    let mut exchanges = [
        exchange("192.0.2.1", "www.shop.example.", 28, Some(0), 50),
        exchange("198.51.100.7", "x1.victim.co.example.", 1, Some(3), 20),
        exchange("198.51.100.8", "x2.victim.co.example.", 1, Some(3), 10),
        exchange("203.0.113.1", "=a,b\\\"<i>.example.", 999, None, 2),
        exchange("2001:db8::1", "xn--bcher-kva.example.", 1, Some(23), 1),
    ];
    exchanges[0].response.as_mut().unwrap().time_us = 1_500_000;
    exchanges.iter_mut().zip(1..).for_each(|(one, time_us)| one.time_us = time_us);
    for start in [time::floor(time::now(), DAY_S) - 36 * HOUR_S, time::floor(time::now() - HOUR_S, MINUTE_S)]
    {
        fixture.store_answered("ams", "one", answered(start, &exchanges)).await;
    }
    fixture
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_take_names_numbers_and_ranges_as_people_write_them() {
    let fixture = incident().await;
    let api = Api::of(&fixture);
    for (filter, queries) in [
        ("rcode=nxdomain", 30),
        ("rcode=3,NONE", 32),
        ("rcode=BADCOOKIE", 1),
        ("qtype=aaaa&qtype=TYPE999", 52),
        ("zone=CO.Example", 30),
        ("domain=Victim.co.example&prefix=198.51.100.8/31", 10),
        ("under=co.example.", 30),
        ("name=B%C3%BCcher.example", 1),
        ("name=%3Da,b%5C%22%3Ci%3E.example", 2),
        ("response_time_us=100000-", 50),
        ("response_size=none", 2),
        ("truncated=false&country=br", 30),
    ] {
        assert_eq!(
            api.rows(&format!("breakdown?last=24h&{filter}"), "queries").await,
            json!([[queries]]),
            "{filter}"
        );
        let samples = api.rows(&format!("samples?last=24h&{filter}"), "weight").await;
        assert_eq!(
            samples.as_array().unwrap().iter().map(|row| row[0].as_u64().unwrap()).sum::<u64>(),
            queries
        );
    }
    let types =
        api.rows("zones?last=24h&zone=example&group_by=qtype", "qtype,qtype_name,queries,responses").await;
    assert_eq!(types, json!([[28, "AAAA", 50, null], [999, "TYPE999", 2, null], [1, "A", 1, null]]));
    let slowest = &api.get("zones?group_by=zone&sort=response_time_p99_ms").await["rows"][0];
    for figure in ["response_time_mean_ms", "response_time_p50_ms", "response_time_p99_ms"] {
        assert!((1_300.0..1_600.0).contains(&slowest[figure].as_f64().unwrap()), "{slowest}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_question_that_a_route_cannot_answer_is_refused_with_its_cause() {
    let fixture = incident().await;
    let api = Api::of(&fixture);
    for (path, cause) in [
        ("traffic?group_by=domain", "not kept by domain; a breakdown"),
        ("traffic?sort=samples", "is not one of queries"),
        ("traffic?prefix=192.0.2.0/24&client=192.0.2.1", "cannot go with client"),
        ("zones?asn=64500", "not kept by asn"),
        ("zones?group_by=qtype,rcode", "counted apart"),
        ("zones?group_by=qtype&sort=response_bytes", "is not one of queries"),
        ("zones?rcode=3&sort=queries", "is not one of responses"),
        ("zones?rcode=none", "codes 0 to 15"),
        ("zones?zone=a..b", "the name of a zone"),
        ("breakdown?qtype=AAAAA", "a query type"),
        ("breakdown?response_size=9-1", "a range"),
        ("breakdown?group_by=colour", "response_time_us"),
        ("breakdown?colour=red", "response_time_us"),
        ("samples?group_by=zone", "one by one"),
        ("samples?offset=4000000000", "shorten the range"),
        ("samples?last=1h&from=2026-01-01", "cannot go with from"),
    ] {
        let (status, text) = api.text(path).await;
        assert!(status == 400 && text.contains(cause), "{path}: {text}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_with_a_range_takes_last() {
    let fixture = incident().await;
    let api = Api::of(&fixture);
    let (document, mut routes) = (api.get("openapi.json").await, 0);
    for (path, item) in document["paths"].as_object().unwrap() {
        let has = |name| {
            item["get"]["parameters"].as_array().is_some_and(|all| all.iter().any(|one| one["name"] == name))
        };
        if has("from") {
            let family = if has("family") { "&family=health" } else { "" };
            let (status, text) = api.text(&format!("{path}?last=soon{family}")).await;
            assert!(has("last") && status == 400 && text.contains("such as 30m"), "{path}: {text}");
            let (_, text) = api.text(&format!("{path}?last=3d{family}")).await;
            assert!(!text.contains("\"last\""), "{path}: {text}");
            routes += 1;
        }
    }
    assert!(routes >= 16, "{routes}");
    assert_eq!(api.rows("traffic?last=24h", "queries").await, json!([[83]]));
    assert_eq!(api.rows("traffic?last=3d", "queries").await, json!([[166]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_join_up_and_csv_has_the_same_rows() {
    let fixture = incident().await;
    let api = Api::of(&fixture);
    for path in
        ["traffic?group_by=prefix", "zones?group_by=rcode", "breakdown?group_by=name,qtype", "samples?"]
    {
        let (mut next, mut rows) = (json!(format!("{path}&last=24h&limit=2")), Vec::new());
        while let Some(path) = next.as_str() {
            let mut answer = api.get(path).await;
            rows.append(answer["rows"].as_array_mut().unwrap());
            next = answer["next"].take();
        }
        assert!(
            rows.len() > 2 && api.get(&format!("{path}&last=24h")).await["rows"] == json!(rows),
            "{path}"
        );
        let (_, csv) = api.text(&format!("{path}&last=24h&format=csv")).await;
        let mut lines = csv::Reader::from_reader(csv.as_bytes());
        let mut columns = Vec::from_iter(lines.headers().unwrap().iter().map(String::from));
        columns.sort();
        let mut keys = Vec::from_iter(rows[0].as_object().unwrap().keys().cloned());
        keys.sort();
        assert_eq!((columns, lines.records().map(Result::unwrap).count()), (keys, rows.len()), "{path}");
        assert!(
            !csv.contains("\n=") && !csv.contains(",\"=") && !csv.contains("\n\"="),
            "a name is a formula in {csv}"
        );
    }
    assert_eq!(api.rows("samples?limit=1", "client,rcode_name").await, json!([["2001:db8::1", "BADCOOKIE"]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_command_asks_what_the_routes_do_and_picks_exact_sums_where_there_are_any() {
    let fixture = incident().await;
    let api = Api::of(&fixture);
    let run = |arguments: &str| {
        let output = command(fixture.folder.path(), &format!("report traffic {arguments}")).output().unwrap();
        String::from_utf8(if output.status.success() { output.stdout } else { output.stderr }).unwrap()
    };
    for (arguments, path) in [
        ("--by client,asn --sort nxdomain --limit 1", "traffic?group_by=client,asn&sort=nxdomain&limit=1"),
        ("--by zone --by time --step 1d --transport udp", "zones?group_by=zone,time&step=1d&transport=udp"),
        ("--by qtype --sort response_bytes", "breakdown?group_by=qtype&sort=response_bytes"),
        ("--by asn,domain --rcode NXDOMAIN --country BR", "breakdown?group_by=asn,domain&rcode=3&country=BR"),
        (
            "--source samples --where response_time_us=1000- --last 2h",
            "samples?response_time_us=1000-&last=2h",
        ),
    ] {
        let printed: Value = serde_json::from_str(&run(&format!("{arguments} --format json"))).unwrap();
        assert!(printed["total_rows"] != 0 && printed["rows"] == api.get(path).await["rows"], "{arguments}");
    }
    let day = time::date_time(time::now() - 2 * DAY_S).date_naive();
    let csv = run(&format!("--by rcode --zone co.example --period {day} --format csv"));
    assert!(csv.lines().nth(1).unwrap().starts_with("3,NXDOMAIN,,30,"), "{csv}");
    let text = run("--by domain --limit 1");
    assert!(
        text.starts_with("Estimates from samples")
            && text.contains("1 of 4 rows")
            && text.contains("shop.example."),
        "{text}"
    );
    assert!(run("--by client --period 2001-01").contains("Nothing to list"));
    assert!(run("--where server=two").contains("there is no server"));
}
