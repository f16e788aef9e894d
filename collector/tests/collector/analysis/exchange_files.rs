use std::io::{Read, Write, repeat};

use catchment_collector::analysis::exchanges::{self, Import};
use flate2::write::GzEncoder;

use super::exchanges::stored;
use crate::harness::Fixture;

fn error_of(file: impl Read) -> String {
    Import::default().add_file("file", file).unwrap_err().to_string()
}

#[tokio::test]
async fn a_list_needs_no_heading_below_its_title_or_around_its_empty_columns() {
    let fixture = Fixture::new().await;
    let forms: [&[u8]; 4] = [
        b"Our exchanges\n\n1;10;\x8ailina \x96 SIX\n;;\n1;20;\x8ailina \x96 SIX\n",
        ",1,,10,Šilina – SIX,\n,1,,20,Šilina – SIX,\n".as_bytes(),
        ",10,Šilina – SIX,a note\n,20,Šilina – SIX,\n".as_bytes(),
        "\tid\t\tasn\tlocation\r\t1\t\t10\tŠilina – SIX\r\t1\t\t20\tŠilina – SIX\r".as_bytes(),
    ];
    for form in forms {
        let mut import = Import::default();
        import.add_file("file", form).unwrap();
        exchanges::load(fixture.db(), import).await.unwrap();
        assert_eq!(stored(&fixture).await, ["Šilina – SIX None {10: None, 20: None}"]);
    }
}

#[test]
fn an_error_names_the_line_the_column_and_the_value() {
    for (file, cause) in [
        ("Members\r\nlocation;id;asn\r\n\r\nA;1;ten", "line 4, column 3: \"ten\" is not an ASN"),
        ("one,10,A\n2,20,B", "line 1, column 1: \"one\" is not an id"),
    ] {
        let error = error_of(file.as_bytes());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_line_without_end_is_refused_packed_or_not() {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&vec![b','; 1 << 20]).unwrap();
    for error in [error_of(repeat(b',')), error_of(&encoder.finish().unwrap().repeat(300)[..])] {
        assert!(error.contains("line 1 is longer than 1 MiB"), "{error}");
    }
}

#[test]
fn a_json_string_without_end_is_refused() {
    let start = &br#"{"data": [{"id": 1, "country": "NL", "name": "\"\\"#[..];
    let error = error_of(start.chain(repeat(b'a').take(8 << 20)));
    assert!(error.contains("a string of more than 1 MiB"), "{error}");
}
