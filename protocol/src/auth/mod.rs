//! The credential check in front of a probe or a middleware.

mod bodies;
mod failures;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

pub use failures::FailureLimit;
pub(crate) use failures::peer_network;

use crate::SetupError;
use crate::link::Credentials;
use crate::request::ApiError;
use crate::settings::{MAX_TEXT_BYTES, User, decode_text};
use crate::wire::secret::Secret;
use crate::wire::simple::HEALTH_PATH;

/// A token of this length cannot be guessed, so it is accepted even from a peer that must wait. A
/// reader that shares its address with a guesser then still gets in.
const UNGUESSABLE_LEN: usize = 32;
/// What [`is_token`] asks.
pub const TOKEN_RULE: &str =
    "a token is 1 to 512 ASCII characters without spaces; make one with `openssl rand -hex 32`";

/// Whether an `Authorization` header can carry this token.
pub fn is_token(token: &Secret) -> bool {
    (1..=512).contains(&token.expose().len()) && token.expose().bytes().all(|byte| byte.is_ascii_graphic())
}

/// Lets in a bearer token, HTTP Basic, or `{"login": {"name": …, "password": …}}` in the body.
#[derive(Debug)]
pub struct Guard {
    login: Option<(Secret, Secret)>,
    tokens: Vec<Secret>,
    on_loopback: bool,
    failures: FailureLimit,
}

impl Guard {
    /// Refuses an address beyond loopback without credentials, unless the settings insist.
    pub fn new(user: &User, address: SocketAddr) -> Result<Self, SetupError> {
        let in_section = |error| SetupError::new(format!("[user]: {error}"));
        let guard = Self {
            login: user.login().map_err(in_section)?.map(|(name, password)| (name.into(), password)),
            tokens: user.all_tokens().map_err(in_section)?,
            on_loopback: address.ip().to_canonical().is_loopback(),
            failures: FailureLimit::default(),
        };
        if guard.is_open() && !guard.on_loopback {
            if !user.insecure_no_credentials {
                return Err(SetupError::new(format!(
                    "listening on {address} needs credentials; set `tokens`, or `name` and `password`, \
                     under [user] in the --config file"
                )));
            }
            tracing::warn!("insecure_no_credentials is on: whoever reaches {address} may read and change it");
        }
        Ok(guard)
    }

    /// Guards every route but `/healthz`, and gives unknown routes and methods a JSON error.
    pub fn protect(self, router: Router) -> Router {
        protect(Arc::new(self), router)
    }

    fn is_open(&self) -> bool {
        self.login.is_none() && self.tokens.is_empty()
    }

    fn refusal(&self, head: &Parts, body: &[u8]) -> Option<Response> {
        let forbidden = |message| Some(ApiError::new(StatusCode::FORBIDDEN, message).into_response());
        // A hostile page can point its own name at 127.0.0.1, but cannot send another name as Host.
        if self.is_open() && self.on_loopback && !names_loopback(&head.headers) {
            return forbidden(
                "without credentials only a loopback Host is answered; use localhost or set [user]",
            );
        }
        // Browsers send Origin with every such request, and no page of ours makes one.
        if !head.method.is_safe() && head.headers.contains_key(ORIGIN) {
            return forbidden("web pages may not change this service; send the request without Origin");
        }
        if self.is_open() || head.uri.path() == HEALTH_PATH {
            return None;
        }
        let Some(offered) = in_header(&head.headers).or_else(|| in_body(body)) else {
            return Some(unauthorized("give a bearer token, HTTP Basic, or a \"login\" in the JSON body"));
        };
        let peer = head.extensions.get::<ConnectInfo<SocketAddr>>();
        self.judge(&offered, peer.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip()))
    }

    fn judge(&self, offered: &Credentials, peer: IpAddr) -> Option<Response> {
        // `|` and `&` do not stop early, so the time does not show which part was right.
        let right = match (offered, &self.login) {
            (Credentials::Bearer(token), _) => {
                self.tokens.iter().fold(false, |any, own| any | (own == token))
            }
            (Credentials::Basic { name, password }, Some(own)) => own.0.matches(name) & (own.1 == *password),
            _ => false,
        };
        if right && matches!(offered, Credentials::Bearer(token) if token.expose().len() >= UNGUESSABLE_LEN) {
            return None;
        }
        if let Err(wait) = self.failures.begin(peer, Instant::now()) {
            let wait_s = wait.as_secs() + 1;
            let message = format!("too many failed attempts; check the credentials and wait {wait_s} s");
            let error = ApiError::new(StatusCode::TOO_MANY_REQUESTS, message);
            return Some(([(RETRY_AFTER, wait_s.to_string())], error).into_response());
        }
        if right {
            self.failures.succeeded(peer);
            return None;
        }
        tracing::warn!(%peer, "refused wrong credentials");
        Some(unauthorized("wrong credentials; give those under [user] in this service's settings"))
    }
}

fn protect(guard: Arc<Guard>, router: Router) -> Router {
    let no_route = async || ApiError::new(StatusCode::NOT_FOUND, "no such route; check the path");
    let no_method =
        async || ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "use a method in the Allow header");
    router.fallback(no_route).method_not_allowed_fallback(no_method).layer(from_fn_with_state(guard, check))
}

async fn check(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, MAX_TEXT_BYTES).await else {
        return ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is too large").into_response();
    };
    match guard.refusal(&head, &body) {
        Some(refusal) => refusal,
        None => next.run(Request::from_parts(head, Body::from(body))).await,
    }
}

fn unauthorized(message: &str) -> Response {
    let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="Catchment", charset="UTF-8""#)];
    (challenge, ApiError::new(StatusCode::UNAUTHORIZED, message)).into_response()
}

fn names_loopback(headers: &HeaderMap) -> bool {
    let authority = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| crate::link::is_loopback_host(authority.host()))
}

fn in_header(headers: &HeaderMap) -> Option<Credentials> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(Credentials::Bearer(value.trim().into())),
        "basic" => {
            let pair = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
            let (name, password) = pair.split_once(':')?;
            Some(Credentials::Basic { name: name.to_owned(), password: password.into() })
        }
        _ => None,
    }
}

fn in_body(body: &[u8]) -> Option<Credentials> {
    #[derive(Deserialize)]
    struct Envelope {
        login: Login,
    }
    #[derive(Deserialize)]
    struct Login {
        name: String,
        password: Secret,
    }
    let Envelope { login } = serde_json::from_str(&decode_text(body).ok()?).ok()?;
    Some(Credentials::Basic { name: login.name, password: login.password })
}
