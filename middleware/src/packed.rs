//! JSON on its way through. It waits compressed, and is unpacked one piece at a time as it is sent.

use std::io::{self, Write};

use catchment_protocol::answer::zstd_encoder;
use serde::{Serialize, Serializer, ser};
use serde_json::value::RawValue;

#[derive(Debug)]
pub(crate) struct Packed {
    frame: Box<[u8]>,
    text_bytes: usize,
}

impl Packed {
    pub(crate) fn new(json: &RawValue) -> io::Result<Self> {
        let mut encoder = zstd_encoder(Vec::new())?;
        encoder.write_all(json.get().as_bytes())?;
        Ok(Self { frame: encoder.finish()?.into(), text_bytes: json.get().len() })
    }

    pub(crate) fn sent_bytes(&self) -> usize {
        self.frame.len()
    }

    fn unpack(&self) -> io::Result<Box<RawValue>> {
        let text = String::from_utf8(zstd::bulk::decompress(&self.frame, self.text_bytes)?);
        Ok(RawValue::from_string(text.map_err(io::Error::other)?)?)
    }
}

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.unpack().map_err(ser::Error::custom)?.serialize(serializer)
    }
}
