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

fn string(text: &str) -> Vec<u8> {
    match text.len() as u8 {
        length @ ..29 => [&[0x40 | length], text.as_bytes()].concat(),
        length => [&[0x40 | 29, length - 29], text.as_bytes()].concat(),
    }
}

fn map(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let encoded = entries.iter().flat_map(|(key, value)| [string(key), value.clone()].concat());
    [0xe0 | entries.len() as u8].into_iter().chain(encoded).collect()
}

fn mmdb_with(record: &[(&str, &str)]) -> Vec<u8> {
    mmdb_of(&map(&Vec::from_iter(record.iter().map(|&(key, value)| (key, string(value))))))
}

/// An IPv4 database of one node, in which 128.0.0.0/1 has this record.
fn mmdb_of(record: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0, 0, 1, 0, 0, 17][..], &[0; 16], record].concat();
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
fn addresses_looked_up_together_keep_their_places() {
    let databases = with_asns(&file("10.0.0.0/8 1\n192.0.2.0/24 2\n1::/16 3\n2::/16 4")).unwrap();
    let asked = ["2::1", "192.0.2.1", "*", "1::1", "10.0.0.1", "64:ff9b::192.0.2.1", "11.0.0.1"];
    let networks = databases.lookup().networks(asked.iter().map(|text| text.parse().ok()));
    assert_eq!(Vec::from_iter(networks.iter().map(|found| found.asn.unwrap_or(0))), [4, 2, 0, 3, 1, 2, 0]);
}

#[test]
fn the_asn_of_dbips_isp_file_is_under_its_traits() {
    let traits = map(&[
        ("autonomous_system_number", vec![0xc2, 0xfb, 0xf4]),
        ("autonomous_system_organization", string("Example")),
        ("isp", string("Example Broadband")),
    ]);
    let place = |key, code| map(&[(key, string(code))]);
    let record =
        [("continent", place("code", "AS")), ("country", place("iso_code", "JP")), ("traits", traits)];
    assert_eq!(describe(&with_asns(&file(mmdb_of(&map(&record)))).unwrap(), "192.0.2.1"), "64500|Example|JP");
}

#[test]
fn a_continent_is_never_taken_for_a_country_nor_a_country_for_a_continent() {
    let (one, other) = ("192.0.2.0,192.0.2.9", "198.51.100.0,198.51.100.9");
    let none = "0.0.0.0,0.255.255.255,ZZ,ZZ,,,0,0";
    for (text, expected) in [
        (format!("{none}\n{one},AS,JP,Tokyo,Tokyo,35.7,139.7\n{other},OC,AS,,,0,0"), ["-|-|JP", "-|-|AS"]),
        (format!("{one},NA,US\n{other},AS,"), ["-|-|US", "-|-|-"]),
        (format!("{one},AS,JP,Net,64500,hosting,fttx,Org\n{other},EU,SE,,,,,"), ["64500|Net|JP", "-|-|SE"]),
        (format!("{one},NA,AF\n{other},SE,EU"), ["-|-|NA", "-|-|SE"]),
        (format!("{one},AS,Eastern\n{other},SA,Riyadh"), ["-|-|AS", "-|-|SA"]),
        (format!("start,end,country,continent\n{one},NA,AF\n{other},SA,AS"), ["-|-|NA", "-|-|SA"]),
    ] {
        let databases = AddressDatabases::open(None, Some(file(&text).path().into())).unwrap();
        assert_eq!(["192.0.2.1", "198.51.100.1"].map(|at| describe(&databases, at)), expected, "{text}");
    }
}

#[test]
fn a_csv_file_reads_the_same_however_it_was_saved() {
    let forms: [&[u8]; 8] = [
        b"192.0.2.0;192.0.2.9;64500;Z\xfcrich, AG\r\n",
        b"192.0.2.0\t192.0.2.9\tAS64500\tZ\xfcrich, AG\r",
        b"Our networks, 2026\n\nfrom;to;number;holder\n;;;\n192.0.2.0;192.0.2.9;64500.0;Z\xfcrich, AG\n;;;\n",
        b";192.0.2.0;;192.0.2.9;;64500;;Z\xfcrich, AG;\n",
        b"sep=;\nName;ASN;IP End;IP Start\nZ\xfcrich, AG;64500;192.0.2.9;192.0.2.0\n",
        b",start,end,asn,name\n0,3221225984,3221225993,64500,\"Z\xfcrich, AG\"\n",
        b"7|192.0.2.0|192.0.2.9|64500|Z\xfcrich, AG",
        b"1::,1::9,,Not routed\n192.0.2.0,192.0.2.9,64500,\"Z\xfcrich, AG\"\n",
    ];
    for form in forms {
        let databases = with_asns(&file(form)).unwrap();
        assert_eq!(describe(&databases, "192.0.2.9"), "64500|Zürich, AG|-", "{}", form.escape_ascii());
    }
}

#[test]
fn an_error_in_a_csv_file_names_the_line_the_column_and_the_value() {
    for (text, cause) in [
        ("1::,1::9,1,A\r\n\r\n2::,2::9,one,B", "line 3, column 3: \"one\" is not an ASN"),
        ("1::x;1::9;1;A\n2::;2::9;2;B", "line 1, column 1: \"1::x\" is not an IP address"),
        ("1::,1::x,1,A\n2::,2::9,2,B", "line 1, column 2: \"1::x\" is not an IP address"),
        ("1::,1::9,1,A\n2::,2::9", "line 2, column 3: \"\" is not an ASN"),
        ("1::,1::9,1,\"A\n2::,2::9,2,B", "line 1 opens a quote"),
        ("1::,1::9,1,\"A\n2::,2::9,2,B\"", "close its quote"),
    ] {
        let error = format!("{:#}", with_asns(&file(text)).err().expect(cause));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_gzip_of_commas_is_refused_before_its_end_is_read() {
    let commas = gzipped(&[b','; 1 << 20]).repeat(16);
    let error = with_asns(&file(&commas[..commas.len() - 9])).err().unwrap();
    assert!(format!("{error:#}").contains("line 1 is longer than 1 MiB"), "{error:#}");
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
