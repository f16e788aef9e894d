//! A file's content, gzipped or not, up to a limit.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// The content. Reading fails with `too_large` beyond `max_bytes` of it.
pub(crate) fn unpacked<'a>(
    mut file: impl Read + 'a,
    max_bytes: u64,
    too_large: String,
) -> io::Result<impl Read + 'a> {
    let mut magic = Vec::new();
    file.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic)?;
    let is_gzip = magic == GZIP_MAGIC;
    let file = Cursor::new(magic).chain(file);
    let content: Box<dyn Read> = if is_gzip { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
    Ok(Unpacked { content, is_gzip, room: max_bytes, too_large })
}

struct Unpacked<'a> {
    content: Box<dyn Read + 'a>,
    is_gzip: bool,
    room: u64,
    too_large: String,
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer).map_err(|error| match error.raw_os_error() {
            None if self.is_gzip => {
                io::Error::other(format!("its gzip is damaged; download it again: {error}"))
            }
            _ => error,
        })?;
        self.room =
            self.room.checked_sub(count as u64).ok_or_else(|| io::Error::other(self.too_large.clone()))?;
        Ok(count)
    }
}
