//! Telling who is asking.

use catchment_protocol::secret::Secret;

use super::{Role, digest};
use crate::store::Store;
use crate::{Result, time};

const START_UP_TOKEN: &str = "start-up token";

/// Someone who has shown credentials.
#[derive(Debug, Clone)]
pub(crate) struct Viewer {
    /// As the log of changes has it.
    pub name: String,
    pub role: Role,
    /// With a session, what each change must carry to show that it comes from one of our pages.
    pub csrf: Option<Secret>,
}

impl Viewer {
    pub fn is_administrator(&self) -> bool {
        self.role == Role::Administrator
    }
}

pub(crate) struct Gate {
    store: Store,
    start_up_tokens: Vec<Secret>,
    session_s: i64,
}

impl Gate {
    pub fn new(store: Store, start_up_tokens: Vec<Secret>, session_s: i64) -> Self {
        Self { store, start_up_tokens, session_s }
    }

    pub async fn by_token(&self, token: &str) -> Result<Option<Viewer>> {
        let known = self.start_up_tokens.iter().any(|own| own.matches(token));
        Ok(known.then(|| Viewer { name: START_UP_TOKEN.into(), role: Role::Administrator, csrf: None }))
    }

    pub async fn by_session(&self, cookie: &str) -> Result<Option<Viewer>> {
        let Some(session) = self.store.session(&digest(cookie), time::now()).await? else { return Ok(None) };
        let csrf = Some(hex::encode(digest(&format!("csrf {cookie}"))).into());
        let by_link =
            self.start_up_tokens.iter().any(|own| Some(digest(own.expose())) == session.link_digest);
        let who =
            session.user.zip(session.role).or(by_link.then(|| (START_UP_TOKEN.into(), Role::Administrator)));
        Ok(who.map(|(name, role)| Viewer { name, role, csrf }))
    }

    /// A session's cookie, if the token is a start-up token.
    pub async fn follow_link(&self, token: &str) -> Result<Option<Secret>> {
        if !self.start_up_tokens.iter().any(|own| own.matches(token)) {
            return Ok(None);
        }
        let cookie = Secret::random();
        let expires = time::now() + self.session_s;
        self.store.add_session(&digest(cookie.expose()), None, Some(&digest(token)), expires).await?;
        Ok(Some(cookie))
    }

    pub async fn sign_out(&self, cookie: &str) -> Result<()> {
        self.store.remove_session(&digest(cookie)).await
    }
}
