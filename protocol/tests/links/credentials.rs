use std::collections::BTreeMap;

use axum::Json;
use axum::routing::{get, post};
use catchment_protocol::auth::Guard;
use catchment_protocol::link::{Credentials, Endpoint, LinkErrorKind};
use catchment_protocol::secret::Secret;
use catchment_protocol::settings::{self, User};
use catchment_protocol::simple::JsonBody;

use crate::server::{Server, greet, greeter, loopback};

const LONG_TOKEN: &str = "0123456789abcdef0123456789abcdef";
const LOGIN: &str = r#""login": {"name": "ops", "password": "a:b é"}"#;

fn guarded(user: &User) -> Server {
    let echo = async |JsonBody(body): JsonBody<BTreeMap<String, u32>>| Json(body);
    let routes = greeter().route("/healthz", get("ok")).route("/echo", post(echo));
    Server::plain(Guard::new(user, loopback()).unwrap().protect(routes))
}

fn with_credentials() -> Server {
    let user = format!("name = 'ops'\npassword = 'a:b é'\ntokens = ['short', '{LONG_TOKEN}']");
    guarded(&settings::parse(&user, "").unwrap())
}

async fn offer(server: &Server, credentials: Credentials) -> Result<String, LinkErrorKind> {
    greet(Endpoint { credentials, ..server.endpoint() }).await.map_err(|error| error.kind())
}

fn basic(name: &str, password: &str) -> Credentials {
    Credentials::Basic { name: name.into(), password: password.into() }
}

#[tokio::test]
async fn each_of_the_three_ways_gets_in_and_nothing_else_does() {
    let server = with_credentials();
    let bearer = |token: &str| Credentials::Bearer(token.into());
    for right in [bearer("short"), bearer(LONG_TOKEN), basic("ops", "a:b é")] {
        assert_eq!(offer(&server, right).await.unwrap(), "hello");
    }
    assert_eq!(server.status("GET /", "", &format!("{{{LOGIN}}}")).await, 200);
    for wrong in
        [Credentials::None, bearer("shor"), basic("ops", ""), basic("op", "a:b é"), basic("", "short")]
    {
        assert_eq!(offer(&server, wrong).await, Err(LinkErrorKind::Denied));
    }
    assert_eq!(server.status("GET /", "", r#"{"login": {"name": "ops", "password": "a"}}"#).await, 401);
    assert_eq!(server.status("GET /absent", "", "").await, 401);
    assert_eq!(server.status("GET /healthz", "", "").await, 200);
}

#[tokio::test]
async fn a_handler_reads_the_body_without_its_login_whatever_the_content_type() {
    let server = with_credentials();
    let form = "Content-Type: application/x-www-form-urlencoded\r\n";
    assert!(
        server.exchange("POST /echo", form, &format!(r#"{{"a": 1, {LOGIN}}}"#)).await.ends_with(r#"{"a":1}"#)
    );
    for members in [r#""a": 1, "a": 2"#, r#""b": [{"a": null, "a": 0.5}]"#] {
        let twice = server.exchange("POST /echo", form, &format!("{{{members}, {LOGIN}}}")).await;
        assert!(twice.contains("400") && twice.contains("given twice"), "{twice}");
    }
}

#[tokio::test]
async fn a_guesser_must_wait_but_a_reader_at_its_address_gets_in_with_a_long_token() {
    let server = with_credentials();
    let mut statuses = Vec::new();
    for _ in 0..30 {
        let guess = format!("Authorization: Bearer {}\r\n", Secret::random().expose());
        statuses.push(server.status("GET /", &guess, "").await);
    }
    assert!(statuses[..10] == [401; 10] && statuses[10..].contains(&429), "{statuses:?}");
    assert_eq!(offer(&server, Credentials::Bearer(LONG_TOKEN.into())).await.unwrap(), "hello");
}

#[tokio::test]
async fn an_open_service_answers_neither_foreign_names_nor_web_pages() {
    let server = guarded(&User::default());
    for host in ["localhost:8051", "127.0.0.1", "[::1]:8051"] {
        assert_eq!(server.status("GET /", &format!("Host: {host}\r\n"), "").await, 200);
    }
    for host in ["rebound.example", "localhost.example", "127.0.0.1.example", ""] {
        assert_eq!(server.status("GET /", &format!("Host: {host}\r\n"), "").await, 403);
    }
    assert_eq!(server.status("POST /echo", "", "{}").await, 200);
    assert_eq!(server.status("POST /echo", "Origin: https://site.example\r\n", "{}").await, 403);
    assert!(server.exchange("GET /absent", "", "").await.contains(r#"{"error":"#));
}

#[test]
fn beyond_loopback_credentials_are_needed_unless_the_settings_say_insecure() {
    let everywhere = "[::]:8051".parse().unwrap();
    assert!(Guard::new(&User::default(), everywhere).unwrap_err().to_string().contains("needs credentials"));
    assert!(Guard::new(&User { tokens: vec!["".into()], ..User::default() }, everywhere).is_err());
    assert!(Guard::new(&User { name: Some("ops".into()), ..User::default() }, loopback()).is_err());
    assert!(Guard::new(&User { insecure_no_credentials: true, ..User::default() }, everywhere).is_ok());
}
