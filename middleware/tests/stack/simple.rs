use std::time::Duration;

use axum::http::StatusCode;
use catchment_protocol::link::{Endpoint, Link, Method, Request};
use catchment_protocol::simple::{ByProbe, Config, Outcome, ProbeEntry};
use serde_json::{Value, json};

use crate::mock::{Fault, Mock};
use crate::rig::{PATIENCE, Rig, eventually, settings_for};

fn queries(answer: &Value) -> [Option<u64>; 2] {
    ["p00", "p01"].map(|name| answer[name]["traffic"]["192.0.2.7"]["queries"].as_u64())
}

fn count(mocks: &[Mock], queries: u64) {
    mocks.iter().for_each(|mock| mock.inside().queries += queries);
}

async fn reset(rig: &Rig, key: Option<&str>) -> [Option<u64>; 2] {
    let request = key.into_iter().fold(Request::new(Method::DELETE, "/"), Request::with_idempotency_key);
    queries(&rig.link.json(request).await.unwrap())
}

#[tokio::test]
async fn traffic_has_the_lists_names_this_location_and_one_timestamp() {
    let mocks = [Mock::start(), Mock::start(), Mock::start()];
    count(&mocks, 13);
    mocks[2].inside().fault = Some(Fault::Replace(StatusCode::TEMPORARY_REDIRECT, String::new()));
    let answer = Rig::start(&settings_for(&mocks)).get("/").await;
    assert_eq!(queries(&answer), [Some(13); 2]);
    assert_eq!((&answer["p01"]["dns"], &answer["p01"]["location"]), (&json!("p01"), &json!("ams")));
    assert_eq!(answer["p00"]["timestamp"], answer["p01"]["timestamp"]);
    chrono::NaiveDateTime::parse_from_str(answer["p00"]["timestamp"].as_str().unwrap(), "%F %T").unwrap();
    assert!(answer["p02"]["error"].as_str().unwrap().contains("redirects are not followed"));
}

#[tokio::test]
async fn counts_whose_answer_was_lost_come_with_the_next_reset_even_after_a_restart() {
    let (mocks, folder) = ([Mock::start(), Mock::start()], tempfile::tempdir().unwrap());
    let mut settings = settings_for(&mocks);
    (settings.settings.state, settings.settings.retry) = (Some(folder.path().into()), 2);
    count(&mocks, 5);
    mocks[1].fail();
    assert_eq!(reset(&Rig::start(&settings), None).await, [Some(5), None]);
    assert_eq!(mocks[1].inside().requests, 3);
    mocks[1].inside().fault = None;
    count(&mocks, 7);
    let rig = Rig::start(&settings);
    assert_eq!(reset(&rig, Some("k")).await, [Some(7), Some(5)]);
    assert_eq!(reset(&rig, Some("k")).await, [Some(7), Some(5)]);
    assert_eq!(reset(&rig, None).await, [Some(0), Some(7)]);
}

#[tokio::test]
async fn a_caller_that_gives_up_on_a_reset_loses_nothing() {
    let mocks = [Mock::start(), Mock::start()];
    let rig = Rig::start(&settings_for(&mocks));
    count(&mocks, 5);
    let _never_released = mocks[1].stall();
    tokio::select! {
        answer = reset(&rig, None) => panic!("answered early: {answer:?}"),
        () = eventually("both have reset", async || mocks.iter().all(|mock| mock.inside().requests == 1)) => {}
    }
    mocks[1].inside().fault = None;
    assert_eq!(reset(&rig, None).await, [Some(5); 2]);
}

#[tokio::test]
async fn anycasts_are_checked_then_forwarded() {
    let mocks = [Mock::start(), Mock::start()];
    let rig = Rig::start(&settings_for(&mocks));
    let (a, b) = (json!({"ipv4": "192.0.2.1", "ipv6": ""}), json!({"ipv4": "", "ipv6": "2001:db8::1"}));
    let from_both = |anycast: Value| json!({"p00": {"anycast": anycast}, "p01": {"anycast": anycast}});
    let set = rig.send(Method::POST, "/config", json!({"anycast": {"a": a, "b": b}})).await;
    assert_eq!(set, Ok(from_both(json!({"a": a, "b": b}))));
    let refused = rig.send(Method::POST, "/config", json!({"anycast": {"a": {"ipv4": "192.0.2"}}})).await;
    assert!(
        refused.unwrap_err().to_string().contains("400: `anycast.a`: \"192.0.2\" is not an IPv4 address")
    );
    rig.send(Method::DELETE, "/config", json!({"anycast": ["b"]})).await.unwrap();
    assert_eq!(rig.get("/config").await, from_both(json!({"a": a})));
    assert_eq!(rig.link.delete("/configDel").await, Ok(from_both(json!({}))));
}

#[tokio::test]
async fn a_caller_that_names_its_wait_gets_an_answer_despite_a_stalled_probe() {
    let mocks = [Mock::start()];
    let (_never_released, rig) = (mocks[0].stall(), Rig::start(&settings_for(&mocks)));
    let hasty =
        Link::new(Endpoint { timeout: Duration::from_secs(1), ..rig.link.endpoint().clone() }).unwrap();
    let stalled = async || {
        let answer = hasty.get::<ByProbe<Config>>("/config").await;
        answer.is_ok_and(
            |answer| matches!(&answer["p00"], Outcome::Failed { error } if error.contains("no answer")),
        )
    };
    eventually("the stalled probe is named", stalled).await;
}

#[tokio::test]
async fn no_more_probes_are_asked_at_once_than_the_limit() {
    let mocks = Vec::from_iter((0..5).map(|_| Mock::start()));
    let releases = Vec::from_iter(mocks.iter().map(Mock::stall));
    let mut settings = settings_for(&mocks);
    settings.settings.concurrency = 2;
    let rig = Rig::start(&settings);
    let asked = || mocks.iter().map(|mock| mock.inside().requests).sum::<usize>();
    let release_in_turn = async {
        for (released, release) in releases.iter().enumerate() {
            eventually("the next is asked", async || asked() >= mocks.len().min(released + 2)).await;
            rig.get("/healthz").await;
            assert!(asked() <= released + 2);
            release.cancel();
        }
    };
    let (answer, ()) = tokio::join!(rig.get("/config"), release_in_turn);
    assert!(answer.as_object().unwrap().values().all(|config| config.get("anycast").is_some()));
}

#[tokio::test]
async fn ipv4_is_used_when_ipv6_does_not_answer() {
    let mock = Mock::start();
    let mut settings = settings_for([]);
    let entry = ProbeEntry { ipv4: "127.0.0.1".into(), ipv6: "::1".into(), ..ProbeEntry::default() };
    settings.probes.insert("dual".into(), entry);
    settings.reader.port = mock.port;
    assert_eq!(Rig::start(&settings).get("/config").await, json!({"dual": {"anycast": {}}}));
}

#[tokio::test]
async fn metrics_tell_which_probes_are_up_whatever_their_names() {
    let mocks = [Mock::start(), Mock::start()];
    let mut settings = settings_for(&mocks[..1]);
    settings.probes.insert(r#"a"} \"#.into(), mocks[1].entry.clone());
    mocks[1].fail();
    let rig = Rig::start(&settings);
    rig.get("/config").await;
    let scrape = tokio::time::timeout(PATIENCE, rig.link.send(&Request::new(Method::GET, "/metrics"))).await;
    let text = String::from_utf8(scrape.unwrap().unwrap().decompress().unwrap()).unwrap();
    for line in [
        r#"probe_up{probe="p00"} 1"#,
        r#"probe_up{probe="a\"} \\"} 0"#,
        r#"probe_failures_total{probe="p00"} 0"#,
    ] {
        assert!(text.contains(&format!("catchment_middleware_{line}\n")), "{text}");
    }
}
