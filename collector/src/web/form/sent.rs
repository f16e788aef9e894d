//! The fields and files in a request's body.

use std::convert::Infallible;

use axum::body::Bytes;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use url::form_urlencoded;

use super::Pairs;
use crate::{Error, Result};

/// A form has a field for each location at most.
const MAX_FIELDS: usize = 10_000;

/// The guard reads this once, and leaves it in the request's extensions.
#[derive(Clone, Default)]
pub(in crate::web) struct Sent {
    pub pairs: Pairs,
    pub uploads: Vec<Upload>,
}

#[derive(Clone)]
pub(in crate::web) struct Upload {
    pub file_name: String,
    pub bytes: Bytes,
}

impl Sent {
    pub fn is_multipart(headers: &HeaderMap) -> bool {
        boundary(headers).is_some()
    }

    pub async fn read(headers: &HeaderMap, body: Bytes) -> Result<Self> {
        let sent = match boundary(headers) {
            Some(boundary) => {
                Self::from_parts(body, boundary).await.map_err(|error| Error::invalid("body", error))?
            }
            None => {
                let pairs = form_urlencoded::parse(&body).into_owned().take(MAX_FIELDS + 1).collect();
                Self { pairs, uploads: Vec::new() }
            }
        };
        if sent.is_overfull() {
            return Err(Error::invalid("body", format!("has over {MAX_FIELDS} fields")));
        }
        Ok(sent)
    }

    async fn from_parts(body: Bytes, boundary: String) -> multer::Result<Self> {
        let whole = futures_util::stream::iter([Ok::<_, Infallible>(body)]);
        let (mut parts, mut sent) = (multer::Multipart::new(whole, boundary), Self::default());
        while !sent.is_overfull()
            && let Some(part) = parts.next_field().await?
        {
            match part.file_name().map(catchment_protocol::one_line) {
                // What a browser sends for a field in which no file was chosen.
                Some(file_name) if file_name.is_empty() => {}
                Some(file_name) => sent.uploads.push(Upload { file_name, bytes: part.bytes().await? }),
                None => sent.pairs.push((part.name().unwrap_or_default().into(), part.text().await?)),
            }
        }
        Ok(sent)
    }

    fn is_overfull(&self) -> bool {
        self.pairs.len() + self.uploads.len() > MAX_FIELDS
    }

    pub fn value(&self, field: &str) -> Option<&str> {
        self.pairs.iter().find(|(name, _)| name == field).map(|(_, value)| value.as_str())
    }
}

fn boundary(headers: &HeaderMap) -> Option<String> {
    multer::parse_boundary(headers.get(CONTENT_TYPE)?.to_str().ok()?).ok()
}
