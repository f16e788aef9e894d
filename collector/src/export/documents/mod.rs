//! Turns parts and events into documents. The same input always gives the same ids and the same bytes,
//! which is what lets a write be repeated. No I/O.

pub(super) mod released;
mod rows;
mod samples;
mod summary;
mod text;
mod traffic;
mod zones;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde_json::json;

pub use released::{Document, PartDocuments, of_event, of_part};
pub use summary::{QUERY_TYPES, RESPONSE_CODES};

use super::indices::IndexKind;
use crate::control::events::Event;
use crate::model::{Part, PartAnswers};
use crate::time::{DAY_S, rfc3339};

/// 96 bits. Clusters store an id in base64 as its bytes.
const NAME_BYTES: usize = 12;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct NewDocument {
    pub kind: IndexKind,
    /// The UTC day of its index, counted from 1970.
    pub day: i64,
    /// URL-safe base64.
    pub id: Bytes,
    pub json: Bytes,
}

/// The documents of one part.
pub(crate) struct NewDocuments {
    /// The server's summary, followed by the traffic, the zones and the samples.
    pub documents: Vec<NewDocument>,
    /// Equal for two versions of a part if any mix of their documents adds up to the true total.
    pub digest: String,
}

pub(crate) fn render_part(part: &Part, answers: &PartAnswers) -> NewDocuments {
    let (rows, folded_queries) = rows::of(part, answers.rows.as_deref());
    let name = short_hash([&part.summary.boot_id.0[..], &part.summary.sequence.to_be_bytes()]);
    let digest = short_hash(rows.iter().map(|row| row.sums.counts.queries.to_be_bytes()));
    let day = part.summary.start.div_euclid(DAY_S);
    let mut writer = text::Writer::new(part);
    let zones = zones::rows(&writer, &answers.zones, part.summary.max_documents.max(rows::LOWEST_CAP));
    let mut documents = Vec::with_capacity(1 + rows.len() + zones.len() + answers.samples.len());
    let json = summary::document(&part.summary, rows.len(), folded_queries, &digest).to_string().into();
    documents.push(NewDocument { kind: IndexKind::Servers, day, id: name.clone().into(), json });

    let mut numbered = Numbered { name: &name, day, documents };
    numbered.add(IndexKind::Traffic, &rows, |row, out| traffic::write(&mut writer, row, out));
    numbered.add(IndexKind::Zones, &zones, |row, out| zones::write(&writer, row, out));
    numbered
        .add(IndexKind::Samples, &answers.samples, |sample, out| samples::write(&mut writer, sample, out));
    NewDocuments { documents: numbered.documents, digest }
}

/// Documents whose ids are their part's name and their position among those of their kind.
struct Numbered<'a> {
    name: &'a str,
    day: i64,
    documents: Vec<NewDocument>,
}

impl Numbered<'_> {
    fn add<R>(&mut self, kind: IndexKind, rows: &[R], mut write: impl FnMut(&R, &mut String)) {
        // All ids and documents share one buffer.
        let (mut text, mut ends) = (String::new(), Vec::with_capacity(rows.len()));
        for (row, number) in rows.iter().zip(0u32..) {
            text.push_str(self.name);
            BASE64_URL_SAFE_NO_PAD.encode_string(&number.to_be_bytes()[1..], &mut text);
            let id_end = text.len();
            write(row, &mut text);
            ends.push((id_end, text.len()));
        }
        let (text, mut start) = (Bytes::from(text), 0);
        for (id_end, end) in ends {
            let (id, json) = (text.slice(start..id_end), text.slice(id_end..end));
            self.documents.push(NewDocument { kind, day: self.day, id, json });
            start = end;
        }
    }
}

pub(crate) fn render_event(event: &Event, collector: &str) -> NewDocument {
    let at = event.at.timestamp();
    let mut json = json!({"timestamp": rfc3339(at), "kind": event.kind, "message": event.message});
    for (field, name) in [("location", &event.location), ("dns", &event.server)] {
        if let Some(name) = name {
            json[field] = name.as_str().into();
        }
    }
    // A database that was restored from a backup gives out ids again, but at other times.
    let id = short_hash([collector.as_bytes(), &event.id.to_be_bytes(), &at.to_be_bytes()]);
    NewDocument {
        kind: IndexKind::Events,
        day: at.div_euclid(DAY_S),
        id: id.into(),
        json: json.to_string().into(),
    }
}

fn short_hash(pieces: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut hash = Context::new(&SHA256);
    pieces.into_iter().for_each(|piece| hash.update(piece.as_ref()));
    BASE64_URL_SAFE_NO_PAD.encode(&hash.finish().as_ref()[..NAME_BYTES])
}

#[cfg(test)]
mod tests;
