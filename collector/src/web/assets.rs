//! Stylesheets, scripts and images, all inside the binary.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::body::Bytes;
use axum::http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, IF_NONE_MATCH, VARY,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::App;

/// A file of `assets/`, served to anyone at `/assets/{path}`.
#[derive(Clone, Copy)]
pub(super) struct Asset {
    pub path: &'static str,
    pub body: &'static [u8],
}

/// Embeds a file by its path under `assets/`.
macro_rules! asset {
    ($path:literal) => {
        $crate::web::Asset {
            path: $path,
            body: include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/", $path)),
        }
    };
}
pub(super) use asset;

const SHARED: &[Asset] = &[
    asset!("theme.css"),
    asset!("layout.css"),
    asset!("components.css"),
    asset!("forms.css"),
    asset!("theme.js"),
    asset!("page.js"),
    asset!("form.js"),
    asset!("chart.js"),
    asset!("icon.svg"),
    asset!("vendor/uplot.min.js"),
    asset!("vendor/uplot.min.css"),
    asset!("vendor/uplot.LICENSE"),
];

pub(super) fn routes(sections: &[&[Asset]]) -> Router<App> {
    SHARED.iter().chain(sections.iter().copied().flatten()).fold(Router::new(), |router, &asset| {
        let packed = Arc::new(OnceLock::new());
        let serve =
            async move |request: HeaderMap| asset.answer(packed.get_or_init(|| asset.pack()), &request);
        router.route(&format!("/assets/{}", asset.path), get(serve))
    })
}

struct Packed {
    tag: String,
    gzip: Option<Bytes>,
}

impl Asset {
    fn pack(self) -> Packed {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.body);
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        let gzip = encoder.write_all(self.body).and_then(|()| encoder.finish()).ok().map(Bytes::from);
        Packed { tag: format!("W/\"{}\"", hex::encode(&digest.as_ref()[..8])), gzip }
    }

    fn answer(self, packed: &Packed, request: &HeaderMap) -> Response {
        let kind = match self.path.rsplit('.').next() {
            Some("css") => "text/css; charset=utf-8",
            Some("js") => "text/javascript; charset=utf-8",
            Some("svg") => "image/svg+xml",
            Some("json") => "application/json",
            _ => "text/plain; charset=utf-8",
        };
        let headers = [
            (CONTENT_TYPE, kind),
            (ETAG, &packed.tag),
            (CACHE_CONTROL, "no-cache"),
            (VARY, "accept-encoding"),
        ];
        let has = |name, text: &str| {
            request.get(name).and_then(|value| value.to_str().ok()).is_some_and(|value| value.contains(text))
        };
        match &packed.gzip {
            _ if has(IF_NONE_MATCH, &packed.tag) => (StatusCode::NOT_MODIFIED, headers).into_response(),
            Some(gzip) if has(ACCEPT_ENCODING, "gzip") => {
                (headers, [(CONTENT_ENCODING, "gzip")], gzip.clone()).into_response()
            }
            _ => (headers, self.body).into_response(),
        }
    }
}
