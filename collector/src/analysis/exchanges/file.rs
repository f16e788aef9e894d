//! Telling the files apart by their content: PeeringDB's JSON or CSV, gzipped or not, in any encoding.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, bail, ensure};
use flate2::bufread::MultiGzDecoder;

use super::import::Import;
use super::reply::{Dump, Objects, parse};
use crate::{Error, Result};

/// After unpacking. A reply with all of `netixlan` is a tenth of this.
const MAX_FILE_BYTES: u64 = 256 << 20;

impl Import {
    /// Adds a file's content. `name` is for errors.
    pub fn add_file(&mut self, name: &str, file: impl Read) -> Result<()> {
        let added = unpack(file).and_then(|bytes| self.add_text(&decode(&bytes)));
        added.map_err(|error| Error::invalid("file", format!("cannot load {name}: {error:#}")))
    }

    fn add_text(&mut self, text: &str) -> anyhow::Result<()> {
        let text = text.trim_start_matches('\u{feff}');
        let damaged = "its JSON is cut short or not PeeringDB's; download it again";
        let lists = match text.trim_start().chars().next() {
            None => bail!("it is empty"),
            Some('<') => bail!("it is a web page; save the reply of /api/ix or /api/netixlan as JSON"),
            Some('[') => [Some(parse(text.as_bytes(), damaged)?), None, None],
            Some('{') => {
                let Dump { data, ix, netixlan } = parse(text.as_bytes(), damaged)?;
                let parts = [data, ix.and_then(|ix| ix.data), netixlan.and_then(|ports| ports.data)];
                let no_data = "it has no \"data\", as when PeeringDB refuses a request; download it again";
                ensure!(parts.iter().any(Option::is_some), no_data);
                parts
            }
            Some(_) => {
                ensure!(!text.contains('\0'), "it is neither JSON nor CSV; unpack it, or save it as CSV");
                self.listed.extend(super::list::read(text)?);
                return Ok(());
            }
        };
        lists
            .into_iter()
            .flatten()
            .flat_map(|Objects(objects)| objects)
            .try_for_each(|object| self.add_object(object))
    }
}

fn unpack(file: impl Read) -> anyhow::Result<Vec<u8>> {
    let (mut file, mut bytes) = (BufReader::new(file), Vec::new());
    if file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        let unpacked = MultiGzDecoder::new(file).take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes);
        unpacked.context("its gzip is damaged; download it again")?;
    } else {
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    }
    let limit_mib = MAX_FILE_BYTES >> 20;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over {limit_mib} MiB; load only ix and netixlan");
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        // Spreadsheets on Windows save CSV in a superset of Latin-1.
        _ => {
            let latin1 = |_| bytes.iter().copied().map(char::from).collect();
            return str::from_utf8(bytes).map_or_else(latin1, Cow::from);
        }
    };
    let units = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
    units.map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
