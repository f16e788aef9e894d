use std::fs;
use std::io::Write;

use catchment_testkit::shared;
use flate2::write::GzEncoder;
use tempfile::NamedTempFile;

use super::*;

fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn with_asns(file: &NamedTempFile) -> anyhow::Result<AddressDatabases> {
    AddressDatabases::open(Some(file.path().into()), None)
}

/// The ASN, its name and the country, with `-` for what is unknown.
fn describe(databases: &AddressDatabases, address: &str) -> String {
    let mut lookup = databases.lookup();
    let Network { asn, country } = lookup.network(address.parse().unwrap());
    let name = asn.and_then(|asn| lookup.as_name(asn)).map(str::to_owned);
    let parts = [asn.map(|asn| asn.to_string()), name, country.map(|country| country.to_string())];
    parts.map(|part| part.unwrap_or("-".into())).join("|")
}

/// An IPv4 database of one node, in which 128.0.0.0/1 has a record of these strings.
fn mmdb_with(record: &[(&str, &str)]) -> Vec<u8> {
    let string = |text: &str| [&[0x40 | text.len() as u8], text.as_bytes()].concat();
    let mut bytes = [&[0, 0, 1, 0, 0, 17][..], &[0; 16], &[0xe0 | record.len() as u8]].concat();
    bytes.extend(record.iter().flat_map(|(key, value)| [string(key), string(value)].concat()));
    bytes.extend(b"\xab\xcd\xefMaxMind.com\xe9");
    let metadata: [(&str, &[u8]); 9] = [
        ("binary_format_major_version", &[0xa1, 2]),
        ("binary_format_minor_version", &[0xa0]),
        ("build_epoch", &[0x01, 0x02, 1]),
        ("database_type", b"\x44test"),
        ("description", &[0xe0]),
        ("ip_version", &[0xa1, 4]),
        ("languages", &[0x00, 0x04]),
        ("node_count", &[0xc1, 1]),
        ("record_size", &[0xa1, 24]),
    ];
    bytes.extend(metadata.iter().flat_map(|(key, value)| [&string(key), *value].concat()));
    bytes
}

#[test]
fn maxmind_files_give_the_answers_of_mmdblookup() {
    let Some(geo) = shared("geo") else { return };
    for countries in ["GeoLite2-Country-Test.mmdb", "GeoLite2-City-Test.mmdb"] {
        let asns = geo.join("GeoLite2-ASN-Test.mmdb");
        let databases = AddressDatabases::open(Some(asns), Some(geo.join(countries))).unwrap();
        assert_eq!(describe(&databases, "89.160.20.112"), "29518|Bredband2 AB|SE");
        assert_eq!(describe(&databases, "216.160.83.56"), "209|Qwest Communications Company, LLC|US");
        assert_eq!(describe(&databases, "2600:6000::1"), "237|Merit Network Inc.|-");
        assert_eq!(describe(&databases, "2001:218::1"), "-|-|JP");
        assert_eq!(describe(&databases, "2a02:d500::1"), "-|-|-");
        assert_eq!(describe(&databases, "192.0.2.1"), "-|-|-");
        assert_eq!(databases.status().len(), 2);
    }
}

#[test]
fn one_ipinfo_file_serves_both_purposes() {
    let lite = [("asn", "AS64500"), ("as_name", "Example"), ("country", "Sweden"), ("country_code", "SE")];
    let older = [("asn", "AS64500"), ("as_name", "Example"), ("country", "SE")];
    for file in [file(mmdb_with(&lite)), file(gzipped(&mmdb_with(&older)))] {
        let path = Some(file.path().to_owned());
        for (asn, country) in [(path.clone(), None), (None, path.clone()), (path.clone(), path)] {
            let databases = AddressDatabases::open(asn, country).unwrap();
            assert_eq!(describe(&databases, "192.0.2.1"), "64500|Example|SE");
            assert_eq!(describe(&databases, "10.0.0.1"), "-|-|-");
            assert_eq!(databases.status().len(), 1);
        }
    }
}

#[test]
fn a_pyasn_table_gives_the_answers_of_pyasn_however_it_was_saved() {
    let Some(path) = shared("geo/ipasn-sample.dat") else { return };
    let text = fs::read_to_string(path).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [gzipped(text.as_bytes()), text.into_bytes(), windows.into_bytes(), utf16] {
        let databases = with_asns(&file(bytes)).unwrap();
        let asked = ["8.8.8.8", "8.1.2.3", "2001:4860:4860::8888", "2001:4860:4805::1", "192.0.2.1"];
        let expected = ["15169|-|-", "3356|-|-", "15169|-|-", "43515|-|-", "-|-|-"];
        assert_eq!(asked.map(|address| describe(&databases, address)), expected);
    }
}

#[test]
fn csv_ranges_may_be_addresses_or_numbers() {
    let asns = file("start,end,asn,name\n192.0.2.0,192.0.2.9,4200000000,\"Big, Inc.\"\n1::,1::ff,0,None\n");
    let countries = file("3221225984,3221226239,se\r\n1::,1::ff,ZZ\r\n");
    let databases = AddressDatabases::open(Some(asns.path().into()), Some(countries.path().into())).unwrap();
    assert_eq!(describe(&databases, "192.0.2.9"), "4200000000|Big, Inc.|SE");
    assert_eq!(describe(&databases, "192.0.2.10"), "-|-|SE");
    assert_eq!(describe(&databases, "1::1"), "-|-|-");
}

#[test]
fn an_unusable_file_is_refused_with_its_cause() {
    let mmdb = mmdb_with(&[("asn", "AS1")]);
    let cases: [(&[u8], &str); 8] = [
        (b"", "it is empty"),
        (b"<html>Too many requests</html>", "line 1"),
        (b"; Prefixes-v4 : 2\n192.0.2.0/24\t1\n", "cut short"),
        (b"192.0.2.0,192.0.2.9,1,A\n192.0.2.9,192.0.2.0,1,A\n", "line 2"),
        (b"192.0.2.0,192.0.2.9,SE\n", "holds no ASNs"),
        (&gzipped(b"192.0.2.0/24\t1\n")[..20], "gzip"),
        (&mmdb[..25], "cut short"),
        (&mmdb[..mmdb.len() - 9], "damaged .mmdb"),
    ];
    for (bytes, cause) in cases {
        let error = format!("{:#}", with_asns(&file(bytes)).err().expect(cause));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    let whole = mmdb_with(&[("asn", "AS1"), ("country_code", "SE")]);
    let refused = (0..whole.len()).filter(|&position| {
        let mut bytes = whole.clone();
        bytes[position] = if bytes[position] == 0 { 0xff } else { 0 };
        super::super::mmdb::read(&bytes).is_err()
    });
    assert!(refused.count() > whole.len() / 2);
}

#[test]
fn a_replaced_file_is_loaded_and_a_damaged_one_is_not() {
    let file = file("192.0.2.0/24\t1\n");
    let databases = with_asns(&file).unwrap();
    let after_reload = || {
        databases.reload_if_changed();
        (describe(&databases, "192.0.2.1"), databases.status()[0].error.is_some())
    };
    fs::write(&file, "192.0.2.0/24\t22\n").unwrap();
    assert_eq!(after_reload(), ("22|-|-".into(), false));
    fs::write(&file, "192.0.2.0/2").unwrap();
    assert_eq!(after_reload(), ("22|-|-".into(), true));
    fs::remove_file(&file).unwrap();
    assert_eq!(after_reload(), ("22|-|-".into(), true));
    fs::write(&file, "192.0.2.0/24\t333\n").unwrap();
    assert_eq!(after_reload(), ("333|-|-".into(), false));
}
