//! The credentials that a cluster, or its Kibana, is shown.

use anyhow::{bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use catchment_protocol::secret::Secret;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use url::{Url, form_urlencoded};

use super::ClusterSettings;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Login {
    None,
    Basic(String, Secret),
    /// Encoded, as it goes into the header.
    ApiKey(Secret),
}

impl Login {
    /// Empty settings count as absent, as a form leaves them.
    pub fn of(settings: &ClusterSettings) -> anyhow::Result<Self> {
        let username = settings.username.as_deref().map(str::trim).filter(|name| !name.is_empty());
        let password = settings.password.as_ref().filter(|password| !password.expose().is_empty());
        let api_key = settings.api_key.as_ref().map(|key| key.expose().trim()).filter(|key| !key.is_empty());
        Ok(match (username, password, api_key) {
            (None, None, None) => Self::None,
            (Some(name), Some(password), None) => Self::Basic(name.into(), password.clone()),
            (None, None, Some(key)) => {
                let is_plain = key.bytes().all(|byte| byte.is_ascii_graphic());
                ensure!(is_plain, "api_key must be the key's `encoded` value, or `id:key`");
                Self::ApiKey(if key.contains(':') { BASE64_STANDARD.encode(key).into() } else { key.into() })
            }
            (_, _, Some(_)) => bail!("give either an api_key or a username and password, not both"),
            _ => bail!("give both a username and a password, or neither"),
        })
    }

    /// Moves credentials out of a URL, so that it can be shown.
    pub fn take_from(url: &mut Url) -> Option<Self> {
        if url.username().is_empty() && url.password().is_none() {
            return None;
        }
        let login =
            Self::Basic(unescape(url.username()), unescape(url.password().unwrap_or_default()).into());
        url.set_password(None).and(url.set_username("")).ok()?;
        Some(login)
    }

    pub fn headers(&self) -> anyhow::Result<HeaderMap> {
        let mut value = HeaderValue::try_from(match self {
            Self::None => return Ok(HeaderMap::new()),
            Self::Basic(name, password) => {
                format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{}", password.expose())))
            }
            Self::ApiKey(key) => format!("ApiKey {}", key.expose()),
        })?;
        value.set_sensitive(true);
        Ok(HeaderMap::from_iter([(AUTHORIZATION, value)]))
    }
}

/// Undoes percent-encoding. `+` and `&` mean themselves here, unlike in a form.
fn unescape(text: &str) -> String {
    let field = format!("={}", text.replace('+', "%2B").replace('&', "%26"));
    form_urlencoded::parse(field.as_bytes()).map(|(_, value)| value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_in_a_url_are_unescaped_and_removed() {
        let mut url = Url::parse("https://ann:p%40ss+&=1@search.example:9200/").unwrap();
        assert_eq!(Login::take_from(&mut url), Some(Login::Basic("ann".into(), "p@ss+&=1".into())));
        assert_eq!(url.as_str(), "https://search.example:9200/");
    }

    #[test]
    fn an_api_key_may_be_encoded_or_not() {
        for key in ["id:key", " aWQ6a2V5\n"] {
            let settings = ClusterSettings { api_key: Some(key.into()), ..ClusterSettings::default() };
            assert_eq!(Login::of(&settings).unwrap().headers().unwrap()[AUTHORIZATION], "ApiKey aWQ6a2V5");
        }
    }
}
