//! The one place where bytes become text.

use std::io::{self, Cursor, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// How far into a stream the first letter beyond ASCII is looked for.
const HEAD_BYTES: u64 = 4 << 20;
/// How much the detector, which is slow, sees from that letter on.
const SAMPLE_BYTES: usize = 16 << 10;

/// The encoding that the first two or three bytes give away. The libraries know UTF-16 only by its mark,
/// which some Windows programs leave out.
fn announced(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(bytes).map(|(encoding, _)| encoding),
    }
}

/// A data file in any encoding, as UTF-8 without a byte order mark. Damaged letters become U+FFFD.
pub fn reader(mut file: impl Read) -> io::Result<impl Read> {
    let mut head = Vec::new();
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    let encoding = announced(&head).unwrap_or_else(|| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&head[..head.len().min(Encoding::ascii_valid_up_to(&head) + SAMPLE_BYTES)], false);
        detector.guess(None, Utf8Detection::Allow)
    });
    Ok(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(Cursor::new(head).chain(file)))
}

/// UTF-8 or UTF-16, for text in which a guess could change a secret. An error says what is wrong.
pub(crate) fn unicode(bytes: &[u8]) -> Result<String, String> {
    let encoding = announced(bytes).unwrap_or(UTF_8);
    match encoding.decode_with_bom_removal(bytes) {
        (text, false) => Ok(text.into_owned()),
        _ if encoding == UTF_8 => {
            let line = bytes[..Encoding::utf8_valid_up_to(bytes)].split(|&byte| byte == b'\n').count();
            Err(format!("line {line} is not UTF-8 text; save it as UTF-8"))
        }
        _ => Err("damaged UTF-16; save it as UTF-8".into()),
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    fn read(bytes: &[u8]) -> String {
        io::read_to_string(reader(bytes).unwrap()).unwrap()
    }

    #[test]
    fn a_data_file_is_read_in_the_encoding_of_its_makers_country() {
        for (encoding, text) in [
            (UTF_8, "1,Zürich – Москва\n"),
            (WINDOWS_1252, "1,Zürich – São Paulo\n"),
            (WINDOWS_1251, "1,Московская точка обмена трафиком\n"),
            (SHIFT_JIS, "1,日本インターネットエクスチェンジ\n"),
        ] {
            let late = "1,plain\n".repeat(SAMPLE_BYTES) + text;
            assert_eq!(read(&encoding.encode(text).0), text);
            assert!(read(&encoding.encode(&late).0) == late, "{}", encoding.name());
        }
    }

    #[test]
    fn utf16_needs_no_mark_and_no_mark_is_kept() {
        for text in ["\u{feff}1,Zoë", "1,Zoë"] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
            for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(read(&bytes), "1,Zoë");
            }
        }
    }
}
