//! Telling the files apart by their content: PeeringDB's JSON or CSV, gzipped or not, in any encoding.

use std::io::{Cursor, Read};

use anyhow::{bail, ensure};
use catchment_protocol::text;

use super::import::Import;
use super::reply::{Dump, Objects, read};
use crate::input::{Lines, Rows, unpacked};
use crate::{Error, Result};

/// After unpacking. A reply with all of `netixlan` is a tenth of this.
const MAX_FILE_BYTES: u64 = 256 << 20;
/// How far a file's first character is looked for.
const HEAD_BYTES: u64 = 64 << 10;

impl Import {
    /// Adds a file's content. `name` is for errors.
    pub fn add_file(&mut self, name: &str, file: impl Read) -> Result<()> {
        self.add_content(file)
            .map_err(|error| Error::invalid("file", format!("cannot load {name}: {error:#}")))
    }

    fn add_content(&mut self, file: impl Read) -> anyhow::Result<()> {
        let too_large = format!("it is over {} MiB; load only ix and netixlan", MAX_FILE_BYTES >> 20);
        let (mut text, mut head) = (text::reader(unpacked(file, MAX_FILE_BYTES, too_large)?)?, Vec::new());
        text.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
        let first = head.trim_ascii_start().first().copied();
        let text = &mut Cursor::new(head).chain(text);
        let damaged = "its JSON is cut short or not PeeringDB's; download it again";
        let lists = match first {
            None => bail!("it is empty"),
            Some(b'<') => bail!("it is a web page; save the reply of /api/ix or /api/netixlan as JSON"),
            Some(b'[') => [Some(read(text, damaged)?), None, None],
            Some(b'{') => {
                let Dump { data, ix, netixlan } = read(text, damaged)?;
                let parts = [data, ix.and_then(|ix| ix.data), netixlan.and_then(|ports| ports.data)];
                let no_data = "it has no \"data\", as when PeeringDB refuses a request; download it again";
                ensure!(parts.iter().any(Option::is_some), no_data);
                parts
            }
            Some(_) => {
                self.listed.extend(super::list::read(Rows::new(Lines::new(text)?))?);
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
