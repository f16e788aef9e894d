//! What forms refuse, and what they do with secrets that compete.

use catchment_collector::access::Role;
use catchment_collector::fleet::Missing;
use catchment_collector::{alert, export, time};
use reqwest::Method;
use serde_json::json;

use super::{apply, call, documented_fleet, hidden, idle_collector};
use crate::harness::{MIDNIGHT, window};
use crate::web::browser::{Browser, PASSWORD, add_user};

#[tokio::test]
async fn bad_input_keeps_the_page_and_the_input_and_is_named_by_its_label() {
    let (fixture, running) = idle_collector().await;
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    call(&running, Method::POST, "/exchanges", json!([{"ix_id": 1, "asn": 7}])).await;
    let mut browser = Browser::administrator(&running.url);
    // The first field is the bad one, and the second must come back too.
    let cases = [
        ("/fleet/anycast", "ipv6=oops&name=kept", "IPv6"),
        ("/fleet/location/edit", "port=oops&name=kept", "Port"),
        ("/fleet/probe?location=ams", "fingerprint=oops&name=kept&ipv4=192.0.2.1", "Certificate fingerprint"),
        ("/collection", "timeout_s=999&retries=7", "Timeout in seconds"),
        ("/collection/elasticsearch", "retention_days=oops&index_prefix=kept", "Days to keep"),
        (
            "/alerts/rules",
            "surge_factor=0.5&flood_factor=7.25",
            "Times the usual queries for the time of day",
        ),
        ("/alerts/silences", "location=oops&comment=kept&minutes=60", "Location"),
        ("/alerts/silences", "alert=77&comment=kept&minutes=60", "Only this alert"),
        ("/alerts/receivers", "fingerprint=oops&name=kept", "Certificate fingerprint"),
        ("/access", "role=oops&name=kept", "Role"),
        ("/access/tokens", "name=-oops&role=administrator", "Name"),
        ("/analysis/exchanges", "exchange=oops&location=gru&action=add", "Exchange"),
        ("/analysis/exchanges", "peers=oops&action=peers", "ASNs"),
    ];
    for (path, typed, label) in cases {
        let page = browser.send(Method::POST, path, |request| request.body(typed)).await;
        let [field, bad, _, kept] = Vec::from_iter(typed.split(['=', '&']))[..4] else { unreachable!() };
        assert!(
            page.status == 400 && page.body.contains(&format!("</b> {label}: ")),
            "{path}: {}",
            page.body
        );
        let marked = Vec::from_iter(page.body.split('<').filter(|tag| tag.contains("aria-invalid")));
        assert!(marked.len() == 1 && marked[0].contains(&format!("name=\"{field}\"")), "{path}: {marked:?}");
        for value in [bad, kept] {
            let forms = [format!("value=\"{value}\""), format!(">{value}</textarea>")];
            assert!(forms.iter().any(|form| page.body.contains(form)), "{path} lost {value}");
        }
    }
    running.stop().await;
}

#[tokio::test]
async fn a_new_receiver_takes_no_name_that_is_taken_and_holds_its_url_unseen() {
    let (fixture, running) = idle_collector().await;
    call(&running, Method::PUT, "/alerts/receivers/pager", json!({"url": "https://first.example"})).await;
    let mut browser = Browser::administrator(&running.url);
    let page = browser
        .post("/alerts/receivers", &[("name", "pager"), ("url", "https://second.example/s3cret")])
        .await;
    assert!(
        page.status == 400 && page.body.contains("Name: another receiver has that name"),
        "{}",
        page.body
    );
    assert!(page.body.contains("New receiver") && !page.body.contains("s3cret"));
    browser
        .post("/alerts/receivers", &[("name", "other"), ("url", ""), ("held", hidden(&page.body, "held"))])
        .await;
    let stored = alert::receivers(&fixture.collector.store).await.unwrap();
    assert_eq!(
        Vec::from_iter(stored.iter().map(|one| &one.origin)),
        ["https://second.example", "https://first.example"]
    );
    running.stop().await;
}

#[tokio::test]
async fn a_silence_for_an_unknown_place_is_refused_with_the_known_ones() {
    let (fixture, running) = idle_collector().await;
    fixture.store("ams", "ams1", window(MIDNIGHT)).await;
    apply(&fixture, documented_fleet(), Missing::Keep).await.unwrap();
    let silence = async |body| call(&running, Method::POST, "/alerts/silences", body).await;
    for (field, known) in [("server", "ams1"), ("location", "gru")] {
        let (status, failure) = silence(json!({field: "mistyped", "minutes": 5})).await;
        let message = failure["error"].as_str().unwrap_or_default();
        assert!(status == 400 && failure["field"] == field, "{failure}");
        assert!(message.contains("mistyped") && message.contains(known), "{message}");
    }
    assert_eq!(silence(json!({"location": "gru", "server": "ams1", "minutes": 5})).await.0, 400);
    assert_eq!(fixture.collector.store.silences(time::now()).await.unwrap(), []);
    // One that is wanted and has not delivered yet.
    assert_eq!(silence(json!({"location": "ams", "server": " probe01 ", "minutes": 5})).await.0, 201);
    running.stop().await;
}

#[tokio::test]
async fn the_last_secret_given_for_a_cluster_wins_and_no_nodes_turn_export_off() {
    let (fixture, running) = idle_collector().await;
    let (mut browser, path) = (Browser::administrator(&running.url), "/collection/elasticsearch");
    let stored = async || export::settings(&fixture.collector.store).await.unwrap().settings;
    // The collector's own port stands in for a cluster that refuses.
    let (urls, user) = (("urls", running.url.as_str()), ("username", "ann"));
    let with_password = [urls, user, ("password", "hunter2")];

    let tested = browser.post(path, &[urls, user, ("password", "hunter2"), ("test", "on")]).await;
    browser.post(path, &[urls, user, ("api_key", "id:key"), ("held", hidden(&tested.body, "held"))]).await;
    assert_eq!((stored().await.password, stored().await.api_key), (None, Some("id:key".into())));
    assert_eq!(browser.post(path, &[urls, user, ("password", "a"), ("api_key", "b")]).await.status, 400);
    browser.post(path, &with_password).await;
    assert!(browser.get(path).await.body.contains("elasticsearch resend"));
    assert_eq!(browser.post(path, &[("urls", " "), user]).await.status, 303);
    assert_eq!(stored().await, export::ClusterSettings::default());

    for (key, value) in [("api_key", json!("id:key")), ("urls", json!([]))] {
        browser.post(path, &with_password).await;
        let mut settings = call(&running, Method::GET, path, json!(null)).await.1["settings"].take();
        settings[key] = value.clone();
        assert_eq!(call(&running, Method::PUT, path, settings).await.0, 200, "{key}");
        assert_eq!((&json!(stored().await)[key], stored().await.password), (&value, None));
    }
    running.stop().await;
}

#[tokio::test]
async fn a_token_typed_after_a_password_is_the_one_that_a_location_gets() {
    let (fixture, running) = idle_collector().await;
    let (mut browser, path) = (Browser::administrator(&running.url), "/fleet/location/edit");
    let first = browser.post(path, &[("name", "ams"), ("user", "ann"), ("password", "hunter2")]).await;
    let held = ("held", hidden(&first.body, "held"));
    let fields =
        [("name", "ams"), ("ipv4", "192.0.2.1"), ("user", "ann"), ("token", "t"), held, ("untested", "on")];
    assert_eq!(browser.post(path, &fields).await.status, 303);
    let secrets = fixture.collector.store.location(1).await.unwrap().unwrap().secrets;
    assert_eq!((secrets.token, secrets.password), (Some("t".into()), None));
    running.stop().await;
}

#[tokio::test]
async fn an_ended_session_is_told_and_leads_back_to_the_page() {
    let (fixture, running) = idle_collector().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let mut browser = Browser::new(&running.url);
    let first = browser.get("/fleet").await.header("location").to_owned();
    assert!(!browser.get(&first).await.body.contains("has ended"));
    let cookie = browser.sign_in("operator", PASSWORD).await.header("set-cookie").to_owned();
    let lasts_s: u32 = cookie.split("Max-Age=").nth(1).unwrap().split(';').next().unwrap().parse().unwrap();
    assert!(lasts_s > fixture.collector.settings.web.session_hours * 3_600, "or no page would know");
    let ended = browser.cookies.clone();
    browser.submit("/sign-out", &[]).await;

    let page = "/fleet/compare?location=ams";
    for (method, path, said) in
        [(Method::GET, page, "has ended. Sign in"), (Method::POST, "/fleet/push", "nothing was saved")]
    {
        browser.cookies = ended.clone();
        let sent = browser.send(method, path, |request| {
            request.header("referer", running.url.join(page).unwrap().as_str())
        });
        let sign_in = sent.await.header("location").to_owned();
        let form = browser.get(&sign_in).await;
        assert!(form.body.contains(said), "{}", form.body);
        let entered = browser
            .post(&form.attributes("action")[0], &[("name", "operator"), ("password", PASSWORD)])
            .await;
        assert_eq!(entered.header("location"), page);
    }
    running.stop().await;
}
