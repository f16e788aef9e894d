//! Tells the formats of database files apart by their content.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::ensure;
use bytesize::ByteSize;
use catchment_protocol::text;

use super::csv::Layout;
use super::table::Table;
use super::{mmdb, pyasn};
use crate::input::{Lines, Rows, unpacked};

/// Several times the largest database on offer.
const MAX_SIZE: ByteSize = ByteSize::gib(2);
/// The search tree of an `.mmdb` file has zeros within this many bytes, which text never has.
const HEAD_BYTES: u64 = 64 << 10;

pub fn read(path: &Path) -> anyhow::Result<Table> {
    ensure!(path.metadata()?.is_file(), "it is not a file");
    let open = || unpacked(File::open(path)?, MAX_SIZE.as_u64(), format!("it is larger than {MAX_SIZE}"));
    let mut head = Vec::new();
    open()?.take(HEAD_BYTES).read_to_end(&mut head)?;
    let is_tar = head.get(257..262) == Some(b"ustar");
    ensure!(!is_tar && !head.starts_with(b"PK"), "it is an archive; unpack the database inside it");
    let builder = if io::read_to_string(text::reader(&head[..])?)?.contains('\0') {
        // Only what ends like a database is worth holding in memory.
        ensure!(
            mmdb::recognises(open()?)?,
            "it is cut short or of an unknown format; expected a whole .mmdb file, a pyasn table or a CSV file"
        );
        let mut bytes = Vec::new();
        open()?.read_to_end(&mut bytes)?;
        mmdb::read(&bytes)?
    } else {
        let mut rows = Rows::new(Lines::new(text::reader(open()?)?)?);
        match Layout::find(&mut rows) {
            Some(layout) => layout.read(rows)?,
            None => pyasn::read(rows.into_lines())?,
        }
    };
    Ok(builder.build())
}
