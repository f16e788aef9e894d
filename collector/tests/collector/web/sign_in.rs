//! Signing in and out.

use catchment_collector::Collector;
use catchment_collector::access::Role;
use catchment_collector::web::{Site, sign_in_link};
use reqwest::Method;
use tokio_util::sync::CancellationToken;

use super::browser::{Browser, PASSWORD, add_user};
use crate::harness::{Fixture, TOKEN, eventually};

fn serve(fixture: &Fixture, site: Site) -> url::Url {
    let listener = Collector::bind(&fixture.collector.settings).unwrap();
    let url = listener.url();
    tokio::spawn(fixture.collector.clone().run(listener, site, CancellationToken::new()));
    url
}

#[tokio::test]
async fn signing_in_leads_back_to_the_page_and_signing_out_ends_the_session() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let running = fixture.run();
    let mut browser = Browser::new(&running.url);
    let form = browser.get("/explore?range=6h&group_by=asn").await.header("location").to_owned();
    let action = browser.get(&form).await.attributes("action").remove(0);
    let entered = browser.post(&action, &[("name", " Operator "), ("password", PASSWORD)]).await;
    assert_eq!(entered.header("location"), "/explore?range=6h&group_by=asn");
    assert!(entered.header("set-cookie").ends_with("HttpOnly; SameSite=Lax"));

    let cookies = browser.cookies.clone();
    assert_eq!(browser.submit("/sign-out", &[]).await.status, 303);
    browser.cookies = cookies;
    assert_eq!(browser.get("/api/v1/me").await.status, 401);
}

#[tokio::test]
async fn signing_in_never_leads_to_another_site() {
    let fixture = Fixture::new().await;
    let running = fixture.run();
    for next in ["//example.com", "/%5Cexample.com", "https://example.com", "/%09/example.com", "%C3%A9"] {
        let reply = Browser::new(&running.url).get(&format!("/sign-in?token={TOKEN}&next={next}")).await;
        assert_eq!(reply.header("location"), "/", "{next}");
    }
}

#[tokio::test]
async fn an_unknown_name_looks_like_a_wrong_password_and_guessing_is_slowed() {
    let fixture = Fixture::with(|settings| settings.web.behind_https_proxy = true).await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let running = fixture.run();
    let mut browser = Browser::new(&running.url);
    let (known, unknown) =
        (browser.sign_in("operator", "wrong").await, browser.sign_in("stranger", "wrong").await);
    assert_eq!((known.status, known.body.replace("operator", "stranger")), (401, unknown.body));

    eventually("guesses must wait", async || {
        (browser.sign_in("operator", "wrong").await.status == 429).then_some(())
    })
    .await;
    let fields = [("name", "operator"), ("password", PASSWORD)];
    let neighbour = browser
        .send(Method::POST, "/sign-in", |request| {
            request.header("x-forwarded-for", "127.0.0.1, 192.0.2.9").form(&fields)
        })
        .await;
    assert_eq!(neighbour.status, 303, "another client of the same proxy still gets in");
    let cookie = neighbour.header("set-cookie");
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("Secure"), "{cookie}");
}

#[tokio::test]
async fn a_new_password_needs_the_old_one_and_ends_other_sessions() {
    let fixture = Fixture::new().await;
    add_user(&fixture, "operator", Role::Administrator).await;
    let running = fixture.run();
    let mut here = Browser::signed_in(&running.url, "operator").await;
    let mut elsewhere = Browser::signed_in(&running.url, "operator").await;
    for (current, password, field) in
        [("wrong", "a new long password", "current"), (PASSWORD, "short", "password")]
    {
        let refused = here.submit("/access/password", &[("current", current), ("password", password)]).await;
        let marked = refused.body.lines().find(|line| line.contains("aria-invalid")).unwrap();
        assert!(refused.status == 400 && marked.contains(&format!("name=\"{field}\"")), "{marked}");
    }
    assert_eq!(elsewhere.get("/api/v1/me").await.status, 200);

    here.submit("/access/password", &[("current", PASSWORD), ("password", "a new long password")]).await;
    assert!(here.get("/access/password").await.body.contains("Your password is set"));
    assert!(!here.get("/access/password").await.body.contains("Your password is set"));
    assert_eq!(elsewhere.get("/api/v1/me").await.status, 401);
    assert_eq!(elsewhere.sign_in("operator", PASSWORD).await.status, 401);
}

#[tokio::test]
async fn the_printed_link_signs_in_for_as_long_as_its_token_is_in_force() {
    let fixture = Fixture::new().await;
    let token = "a+token/with&odd=characters".into();
    let url = serve(&fixture, Site { administrator_tokens: vec![Clone::clone(&token)], ..Site::default() });
    let mut browser = Browser::new(&url);
    assert_eq!(browser.get(&sign_in_link(&url, &"wrong".into())).await.status, 401);
    assert_eq!(browser.get(&sign_in_link(&url, &token)).await.header("location"), "/");
    assert_eq!(browser.get("/api/v1/me").await.json()["role"], "administrator");

    let mut after_restart = Browser::new(&fixture.run().url);
    after_restart.cookies = browser.cookies;
    assert_eq!(after_restart.get("/api/v1/me").await.status, 401);
}

#[tokio::test]
async fn a_demo_says_so_on_every_kind_of_page() {
    let fixture = Fixture::new().await;
    let url = serve(
        &fixture,
        Site { administrator_tokens: vec![TOKEN.into()], simulated: true, ..Site::default() },
    );
    for path in ["/", "/sign-in", "/access", "/no-such-page", "/?from=yesterday"] {
        assert!(Browser::administrator(&url).get(path).await.body.contains("simulated"), "{path}");
    }
    assert!(!Browser::administrator(&fixture.run().url).get("/").await.body.contains("simulated"));
}
