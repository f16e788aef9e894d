use std::os::unix::fs::PermissionsExt;

use catchment_protocol::link::parse_url;
use catchment_protocol::settings::{self, Tls, User, decode_text};
use catchment_protocol::state::write_atomically;
use catchment_protocol::tls::Fingerprint;
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Sections {
    user: User,
    tls: Tls,
}

fn error_of(text: &str) -> String {
    settings::parse::<Sections>(text, "probe.toml").unwrap_err().to_string()
}

#[test]
fn a_mistyped_key_is_named_with_its_line_and_the_nearest_valid_one() {
    let expected = "probe.toml, line 3: unknown key `user.pasword`; did you mean `password`?";
    assert_eq!(error_of("[user]\nname = 'a'\npasword = 'b'"), expected);
    assert!(error_of("[zzz]").ends_with("use one of user, tls"));
}

#[test]
fn a_pasted_space_or_quote_is_named() {
    assert!(error_of("[user]\nname\u{a0}= 'a'").contains("line 2: U+00A0"));
    assert!(error_of("[user]\nname = “a”").contains("line 2: U+201C"));
}

#[test]
fn neither_errors_nor_debug_output_show_a_secret() {
    for line in
        ["password = 31337", "password = x31337", "password = '31337", "tokens = '31337'", "tokens = [31337]"]
    {
        let error = error_of(&format!("[user]\n{line}"));
        assert!(error.contains("line 2") && !error.contains("31337"), "{error}");
    }
    let parsed: Sections = settings::parse("[user]\npassword = '31337'", "").unwrap();
    assert!(!format!("{parsed:?}").contains("31337"));
}

#[test]
fn text_reads_the_same_however_it_was_saved() {
    let saved = "\u{feff}name = 'Zoë'\r\n";
    for text in [saved, &saved[3..]] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(decode_text(&bytes).unwrap(), "name = 'Zoë'\n");
        }
    }
    assert!(decode_text(b"a\nZo\xeb").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    assert!(decode_text(&vec![b' '; settings::MAX_TEXT_BYTES + 1]).is_err());
}

#[test]
fn secrets_in_files_lose_their_line_ends() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/secret");
    write_atomically(&path, b"old").unwrap();
    write_atomically(&path, b"sesame \r\n").unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (password_file, token_file) = (Some(path.clone()), Some(path));
    let user = User { name: Some("a".into()), password_file, token_file, ..User::default() };
    assert_eq!(user.login().unwrap(), Some(("a".into(), "sesame".into())));
    assert_eq!(user.all_tokens().unwrap(), ["sesame".into()]);
}

#[test]
fn a_fingerprint_is_read_as_people_paste_it() {
    let fingerprint = Fingerprint::of(b"certificate");
    let (colons, bare) = (fingerprint.to_string(), fingerprint.to_string().replace(':', "").to_lowercase());
    for text in [format!(" {colons}\n"), format!("sha256 Fingerprint={colons}"), format!("SHA256:{bare}")] {
        assert_eq!(text.parse(), Ok(fingerprint));
    }
    assert!(bare[2..].parse::<Fingerprint>().is_err());
    assert_eq!(Fingerprint::parse_list(&format!("{colons}, {bare},")), Ok(vec![fingerprint; 2]));
}

#[test]
fn a_url_is_read_as_people_type_it() {
    for (typed, meant) in [
        (" ns1.example/ ", "https://ns1.example:8051/"),
        ("2001:DB8::1", "https://[2001:db8::1]:8051/"),
        ("[2001:db8::1]", "https://[2001:db8::1]:8051/"),
        ("192.0.2.1:9000", "https://192.0.2.1:9000/"),
        ("https://ns1.example/probe/", "https://ns1.example/probe"),
    ] {
        assert_eq!(parse_url(typed, 8051).unwrap().as_str(), meant);
    }
    for typed in ["", "ftp://ns1.example", "https://a:31337@ns1.example", "https://ns1.example/?a"] {
        assert!(!parse_url(typed, 8051).unwrap_err().to_string().contains("31337"));
    }
}
