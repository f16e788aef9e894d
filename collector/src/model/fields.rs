//! A choice among the fields of a key.

use super::{Client, Key};

/// Fields of a [`Key`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Fields {
    pub client: bool,
    pub asn: bool,
    pub country: bool,
    pub server: bool,
    pub anycast: bool,
    pub rtt_band: bool,
}

impl Fields {
    fn list(self) -> [bool; 6] {
        [self.client, self.asn, self.country, self.server, self.anycast, self.rtt_band]
    }

    pub(crate) fn contains(self, other: Self) -> bool {
        self.list().into_iter().zip(other.list()).all(|(has, wanted)| has || !wanted)
    }

    /// The key with only these fields and its location.
    #[inline]
    pub fn project(self, key: &Key) -> Key {
        Key {
            client: if self.client { key.client } else { Client::default() },
            asn: if self.asn { key.asn } else { 0 },
            country: if self.country { key.country } else { 0 },
            location: key.location,
            server: if self.server { key.server } else { 0 },
            anycast: if self.anycast { key.anycast } else { 0 },
            rtt_band: if self.rtt_band { key.rtt_band } else { 0 },
        }
    }
}
