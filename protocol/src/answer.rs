//! JSON answers that are compressed and sent while they are written.

use std::io::{self, BufWriter, Write};

use axum::body::Body;
use axum::http::header::{ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, VARY};
use axum::http::{HeaderMap, HeaderValue};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Serialize;
use tokio::sync::mpsc;

const CHUNK_BYTES: usize = 16 << 10;
/// Rows repeat little over distance, and 128 KiB of history keeps the encoder under 1 MiB.
const ZSTD_WINDOW_LOG: u32 = 17;

/// How a body is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Zstd,
    Gzip,
    Identity,
}

impl Encoding {
    /// The best that a request's `Accept-Encoding` allows (RFC 9110, section 12.5.3).
    pub fn negotiate(request: &HeaderMap) -> Self {
        let accepts = |name: &str| {
            let lines = request.get_all(ACCEPT_ENCODING).iter().filter_map(|line| line.to_str().ok());
            lines.flat_map(|line| line.split(',')).any(|offer| {
                let (coding, weight) = offer.split_once(';').unwrap_or((offer, ""));
                let refused = weight.split_once('=').is_some_and(|(_, q)| q.trim().parse() == Ok(0.0));
                coding.trim().eq_ignore_ascii_case(name) && !refused
            })
        };
        [Self::Zstd, Self::Gzip].into_iter().find(|each| accepts(each.name())).unwrap_or(Self::Identity)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
            Self::Identity => "identity",
        }
    }
}

/// Where [`stream`] has its text written.
pub type Writer<'a> = BufWriter<&'a mut dyn Write>;

/// Answers with `value`, which is dropped once it is written or the reader has gone.
pub fn json<T: Serialize + Send + 'static>(encoding: Encoding, value: T) -> Response {
    stream(encoding, move |out| Ok(serde_json::to_writer(out, &value)?))
}

/// Answers with the JSON that `write` writes on a blocking thread, at the reader's pace and in under
/// 1 MiB. If `write` fails the connection is cut, so that half an answer never looks whole.
pub fn stream<F>(encoding: Encoding, write: F) -> Response
where
    F: FnOnce(&mut Writer<'_>) -> io::Result<()> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        if let Err(error) = compress(encoding, Chunks(&sender), write) {
            // This fails only if the reader has gone.
            let _ = sender.blocking_send(Err(error));
        }
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx)));
    let headers =
        [(CONTENT_TYPE, "application/json"), (VARY, "accept-encoding"), (CACHE_CONTROL, "no-store")];
    let mut response = (headers, body).into_response();
    if encoding != Encoding::Identity {
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static(encoding.name()));
    }
    response
}

fn compress(
    encoding: Encoding,
    mut chunks: Chunks<'_>,
    write: impl FnOnce(&mut Writer<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let fill = |sink: &mut dyn Write| {
        let mut out = BufWriter::with_capacity(CHUNK_BYTES, sink);
        write(&mut out)?;
        out.write_all(b"\n")?;
        out.into_inner().map(drop).map_err(io::IntoInnerError::into_error)
    };
    match encoding {
        Encoding::Identity => fill(&mut chunks),
        Encoding::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(chunks, flate2::Compression::fast());
            fill(&mut encoder)?;
            encoder.try_finish()
        }
        Encoding::Zstd => {
            let mut encoder = zstd_encoder(chunks)?;
            fill(&mut encoder)?;
            encoder.do_finish()
        }
    }
}

/// The encoder of zstd answers, which also tells how large some text will be as sent.
pub fn zstd_encoder<W: Write>(sink: W) -> io::Result<zstd::Encoder<'static, W>> {
    let mut encoder = zstd::Encoder::new(sink, 1)?;
    encoder.include_checksum(true)?;
    encoder.window_log(ZSTD_WINDOW_LOG)?;
    Ok(encoder)
}

struct Chunks<'a>(&'a mpsc::Sender<io::Result<Bytes>>);

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.0.blocking_send(Ok(Bytes::copy_from_slice(chunk))).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
