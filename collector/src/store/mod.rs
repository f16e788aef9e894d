//! The collector's database, for other programs. It only forwards: the collector itself uses `control`
//! and `traffic`, where each item is described.

mod control;
mod traffic;

pub use crate::database::{DATABASE_FILE, KEY_FILE, Vault};
pub use crate::model::Catalog;
pub use crate::storage::Storage as Store;
pub use crate::traffic::Retention;

pub mod accounts {
    pub use crate::control::accounts::{Role, Token, User};
    pub use crate::control::changes::Change;
}

pub mod alerts {
    pub use crate::control::alerts::AlertFilter;
}

pub mod block {
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    use crate::database::envelope::BlockKind;
    pub use crate::database::envelope::DamagedBlock;
    pub use crate::model::{Client, Fact, FactSet, Family, Key, Sums, Tally, fold, keep_largest};
    pub use crate::traffic::released::{
        OTHER_LABEL, Tallies, decode_facts, encode_facts, for_each_fact, for_each_tally,
    };

    /// A block that holds JSON.
    pub fn encode_json(value: &impl Serialize) -> Vec<u8> {
        BlockKind::Summary.encode(value)
    }

    pub fn decode_json<T: DeserializeOwned>(block: &[u8]) -> Result<T, DamagedBlock> {
        BlockKind::Summary.decode(block)
    }
}

pub mod cube {
    pub use crate::model::Fields;
    pub use crate::traffic::released::{Cube, DAY_LEVEL, HOUR_LEVEL, LEVELS_S};
}

pub mod events {
    pub use crate::control::events::{Event, EventFilter, NewEvent};
}

pub mod exchanges {
    pub use crate::control::exchanges::Exchange;
}

pub mod fleet {
    pub use crate::control::fleet::{Kind, Location, LocationLink, LocationSecrets};
}

pub mod outbox {
    pub use crate::control::export::{Backlog, ExportCounts, ExportState, SavedSettings};
    pub use crate::traffic::outbox::{Entry, MAX_SET_ASIDE, Receipt, SetAside};
}

pub mod part {
    pub use crate::model::{Part, Summary};
    pub use crate::traffic::EncodedPart;
}

pub mod span {
    pub use crate::traffic::Day;
    pub use crate::traffic::released::{Span, cover, widen};
}
