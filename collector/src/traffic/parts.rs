//! Parts as they are stored.

use super::Traffic;
use super::block::{decode_facts, encode_facts};
use crate::Result;
use crate::database::envelope::{BlockKind, DamagedBlock};
use crate::model::Part;

impl Part {
    pub fn encode(&self) -> EncodedPart {
        EncodedPart {
            summary: BlockKind::Summary.encode(&self.summary),
            facts: encode_facts(&self.facts),
            as_names: BlockKind::AsNames.encode(&self.as_names),
        }
    }
}

/// A part as three compressed blocks.
#[derive(Debug, Clone, PartialEq, Eq, sqlx::FromRow)]
pub struct EncodedPart {
    pub summary: Vec<u8>,
    pub facts: Vec<u8>,
    pub as_names: Vec<u8>,
}

impl EncodedPart {
    pub fn decode(&self) -> Result<Part, DamagedBlock> {
        Ok(Part { as_names: BlockKind::AsNames.decode(&self.as_names)?, ..self.decode_counts()? })
    }

    /// The part without its AS names.
    pub(crate) fn decode_counts(&self) -> Result<Part, DamagedBlock> {
        let summary = BlockKind::Summary.decode(&self.summary)?;
        Ok(Part { summary, facts: decode_facts(&self.facts)?, ..Part::default() })
    }
}

impl Traffic {
    /// The ids of the stored parts that start in `from..to`, oldest first.
    pub async fn part_ids(&self, from: i64, to: i64) -> Result<Vec<i64>> {
        let sql = "SELECT id FROM parts WHERE start >= ? AND start < ? ORDER BY start, id";
        Ok(sqlx::query_scalar(sql).bind(from).bind(to).fetch_all(&self.database.readers).await?)
    }

    /// A part, unless it has aged out.
    pub async fn part(&self, id: i64) -> Result<Option<EncodedPart>> {
        let sql = "SELECT summary, facts, as_names FROM parts WHERE id = ?";
        Ok(sqlx::query_as(sql).bind(id).fetch_optional(&self.database.readers).await?)
    }
}
