//! The shapes of PeeringDB's JSON, read in bounded memory.

use std::io::{BufReader, Read};

use serde::de::{DeserializeOwned, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::import::Object;

/// In one list, where `{}` takes fifty times its length in memory. `netixlan` has about an eighth of this.
const MAX_OBJECTS: usize = 500_000;
const MAX_STRING_BYTES: usize = 1 << 20;
const TOO_MANY: &str = "it has too many objects";

pub(super) struct Objects(pub Vec<Object>);

/// A reply of the API.
#[derive(Deserialize)]
pub(super) struct Reply {
    pub data: Option<Objects>,
}

/// A reply, or a dump of the whole database with one for each kind of object. It must not nest, or the
/// number of lists would have no bound.
#[derive(Deserialize)]
pub(super) struct Dump {
    pub data: Option<Objects>,
    pub ix: Option<Reply>,
    pub netixlan: Option<Reply>,
}

/// `damaged` is what to say if the JSON is not of this shape.
pub(super) fn read<T: DeserializeOwned>(json: &mut dyn Read, damaged: &'static str) -> anyhow::Result<T> {
    serde_json::from_reader(BufReader::new(ShortStrings { json, length: None, is_escaped: false })).map_err(
        |error| {
            if error.is_io() {
                std::io::Error::from(error).into()
            } else if error.to_string().starts_with(TOO_MANY) {
                anyhow::anyhow!("{TOO_MANY}; split it into lists of at most {MAX_OBJECTS}")
            } else {
                anyhow::Error::from(error).context(damaged)
            }
        },
    )
}

/// Fails in a long string, which the parser would gather whole.
struct ShortStrings<'a> {
    json: &'a mut dyn Read,
    /// Of the string that is being read.
    length: Option<usize>,
    is_escaped: bool,
}

impl Read for ShortStrings<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.json.read(buffer)?;
        for &byte in &buffer[..count] {
            self.length = match self.length {
                None => (byte == b'"').then_some(0),
                Some(_) if byte == b'"' && !self.is_escaped => None,
                Some(length) => Some(length + 1),
            };
            self.is_escaped = byte == b'\\' && !self.is_escaped;
        }
        if self.length > Some(MAX_STRING_BYTES) {
            let most = MAX_STRING_BYTES >> 20;
            return Err(std::io::Error::other(format!("it has a string of more than {most} MiB")));
        }
        Ok(count)
    }
}

impl<'de> Deserialize<'de> for Objects {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Objects {
    type Value = Self;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a list of PeeringDB objects")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(object) = list.next_element()? {
            if self.0.len() == MAX_OBJECTS {
                return Err(A::Error::custom(TOO_MANY));
            }
            self.0.push(object);
        }
        Ok(self)
    }
}
