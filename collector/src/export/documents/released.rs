//! The public way to documents. Its types have no place for zones and samples.

use bytes::Bytes;

use super::{NewDocument, render_event, render_part};
use crate::control::events::Event;
use crate::export::indices::IndexKind;
use crate::model::{Part, PartAnswers};

/// The daily indices that hold one kind of document.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    Traffic,
    Servers,
    Events,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Traffic, Self::Servers, Self::Events];

    pub fn name(self) -> &'static str {
        match self {
            Self::Traffic => IndexKind::Traffic,
            Self::Servers => IndexKind::Servers,
            Self::Events => IndexKind::Events,
        }
        .name()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Document {
    pub family: Family,
    /// The UTC day of its index, counted from 1970.
    pub day: i64,
    /// URL-safe base64.
    pub id: Bytes,
    pub json: Bytes,
}

/// The documents of one part.
pub struct PartDocuments {
    /// The server's summary, followed by the traffic.
    pub documents: Vec<Document>,
    /// Equal for two versions of a part if any mix of their documents adds up to the true total.
    pub digest: String,
}

fn document(family: Family, NewDocument { day, id, json, .. }: NewDocument) -> Document {
    Document { family, day, id, json }
}

pub fn of_part(part: &Part) -> PartDocuments {
    let rendered = render_part(part, &PartAnswers::default());
    let families = [Family::Servers].into_iter().chain(std::iter::repeat(Family::Traffic));
    let documents = families.zip(rendered.documents).map(|(family, new)| document(family, new));
    PartDocuments { documents: documents.collect(), digest: rendered.digest }
}

pub fn of_event(event: &Event, collector: &str) -> Document {
    document(Family::Events, render_event(event, collector))
}
