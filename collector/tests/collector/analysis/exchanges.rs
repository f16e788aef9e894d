use std::io::Write;

use catchment_collector::Result;
use catchment_collector::analysis::exchanges::{self, Import, Loaded};
use flate2::write::GzEncoder;

use crate::harness::Fixture;

const IX: &str = r#"{"data": [{"id": 1, "name": "One-IX", "city": "Århus", "country": "DK", "new": [1]},
    {"id": 2, "name": "Gone", "country": "DK", "status": "deleted"}], "meta": {}}"#;
const NETIXLAN: &str = r#"{"data": [
    {"id": 1, "ix_id": 1, "name": "One-IX: Main", "asn": 10, "is_rs_peer": true, "ipaddr4": null},
    {"id": 2, "ix_id": 1, "name": "One-IX: Main", "asn": 10, "is_rs_peer": false},
    {"id": 3, "ix_id": 1, "asn": 20, "is_rs_peer": false},
    {"id": 4, "ix_id": 1, "asn": 30, "operational": false},
    {"id": 5, "ix_id": 1, "asn": 40}]}"#;

async fn load(fixture: &Fixture, files: &[&[u8]]) -> Result<Loaded> {
    let mut import = Import::default();
    files.iter().try_for_each(|file| import.add_file("file", *file))?;
    exchanges::load(fixture.db(), import).await
}

/// Each exchange as `name country members`, by name.
pub async fn stored(fixture: &Fixture) -> Vec<String> {
    let exchanges = fixture.db().exchanges().await.unwrap().into_iter();
    let mut lines: Vec<_> = exchanges
        .map(|exchange| format!("{} {:?} {:?}", exchange.name, exchange.country, exchange.members))
        .collect();
    lines.sort();
    lines
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[tokio::test]
async fn peeringdbs_files_load_in_any_order_and_form_and_an_asn_counts_once() {
    let (ix, ports, packed, wide) =
        (IX.as_bytes(), NETIXLAN.as_bytes(), gzip(NETIXLAN.as_bytes()), utf16(IX));
    let dump = format!(r#"{{"org": {{"data": [{{"id": 9}}]}}, "ix": {IX}, "netixlan": {NETIXLAN}}}"#);
    let loads: [&[&[&[u8]]]; 4] =
        [&[&[&wide, &packed]], &[&[ix], &[ports]], &[&[ports], &[ix]], &[&[dump.as_bytes()]]];
    for steps in loads {
        let fixture = Fixture::new().await;
        for files in steps {
            load(&fixture, files).await.unwrap();
        }
        assert_eq!(stored(&fixture).await, ["One-IX Some(DK) {10: Some(true), 20: Some(false), 40: None}"]);
    }
}

#[tokio::test]
async fn real_replies_load_and_other_objects_are_refused() {
    let Some(folder) = catchment_testkit::shared("geo") else { return };
    let read = |kind| std::fs::read(folder.join(format!("peeringdb-{kind}.json"))).unwrap();
    let fixture = Fixture::new().await;
    load(&fixture, &[&read("ix"), &read("netixlan")]).await.unwrap();
    for kind in ["ixlan", "ixpfx"] {
        assert!(
            load(&fixture, &[&read(kind)])
                .await
                .unwrap_err()
                .to_string()
                .contains("other than ix and netixlan")
        );
    }
    assert_eq!(stored(&fixture).await, ["LU-CIX Some(LU) {2602: Some(true)}"]);
}

#[tokio::test]
async fn a_csv_loads_however_it_was_saved_and_whatever_its_ids_number() {
    let fixture = Fixture::new().await;
    let forms = [
        "id,asn,location\n1,10,Zürich IX\n1,20,Zürich IX\n1,10,Zürich IX\n2,10,Two\n".into(),
        "1,10,Zürich IX\r\n2,20.0,Zürich IX\r\n3,10,Two".into(),
        utf16(
            "sep=;\r\nMembers\r\nLocation;ASN;ID;note\r\n Zürich IX ; AS10;1;\r\n;;;\r\n\"Zürich IX\";20;1;x\r\nTwo;10;2;\r\n",
        ),
        b"# ours\nid\tasn\tlocation\n\t10\tZ\xfcrich IX\n\t20\tZ\xfcrich IX\n\t10\tTwo\n".to_vec(),
    ];
    for form in forms {
        load(&fixture, &[&form]).await.unwrap();
        assert_eq!(stored(&fixture).await, ["Two None {10: None}", "Zürich IX None {10: None, 20: None}"]);
    }
    load(&fixture, &[IX.as_bytes(), b"7,10,one-ix\n8,20,One-IX"]).await.unwrap();
    assert_eq!(stored(&fixture).await, ["One-IX Some(DK) {10: None, 20: None}"]);
}

#[tokio::test]
async fn a_bad_file_names_its_fault_and_changes_nothing() {
    let fixture = Fixture::new().await;
    load(&fixture, &[IX.as_bytes(), NETIXLAN.as_bytes()]).await.unwrap();
    let (before, packed) = (stored(&fixture).await, gzip(IX.as_bytes()));
    let files: [(&[u8], &str); 8] = [
        (b" ", "is empty"),
        (b"id,asn,location\n", "holds no exchange"),
        (b"id,asn,location\n1,10,A\n1,ten,A\n", "line 3"),
        (b"1,10,\"A\n2,20,B\n", "line 1"),
        (&IX.as_bytes()[..50], "cut short"),
        (&packed[..40], "gzip is damaged"),
        (br#"{"message": "Request was throttled."}"#, "refuses a request"),
        (b"<html>", "web page"),
    ];
    for (file, fault) in files {
        let error = load(&fixture, &[file]).await.unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
    assert_eq!(stored(&fixture).await, before);
}

#[tokio::test]
async fn a_locations_exchanges_and_the_peers_survive_a_new_load_and_a_restart() {
    let fixture = Fixture::new().await;
    fixture.location("ams").await;
    load(&fixture, &[IX.as_bytes()]).await.unwrap();
    let ids = exchanges::resolve(fixture.db(), &[" one-ix "]).await.unwrap();
    exchanges::assign(fixture.db(), "ams", &ids).await.unwrap();
    exchanges::set_peers(fixture.db(), &exchanges::parse_asns("AS20, as 10 # transit\n20").unwrap())
        .await
        .unwrap();
    assert!(exchanges::assign(fixture.db(), "ams", &[99]).await.is_err());
    assert!(exchanges::assign(fixture.db(), "nowhere", &ids).await.is_err());
    load(&fixture, &[IX.as_bytes(), NETIXLAN.as_bytes()]).await.unwrap();

    let presence = exchanges::presence(fixture.reopen().await.db()).await.unwrap();
    assert_eq!(
        (presence.locations[0].exchanges[0].place(), presence.peers),
        ("Århus, DK".into(), vec![10, 20])
    );
}

#[test]
fn a_list_of_too_many_objects_is_refused_before_its_end_is_read() {
    let endless = "{},".repeat(500_001);
    for start in ["[", r#"{"netixlan": {"data": ["#] {
        let file = format!("{start}{endless}");
        let error = Import::default().add_file("file", file.as_bytes()).unwrap_err().to_string();
        assert!(error.contains("too many objects"), "{error}");
    }
}

#[tokio::test]
async fn a_csv_id_means_peeringdbs_exchange_only_if_the_location_fits_it() {
    let fixture = Fixture::new().await;
    for location in ["århus", "\"Århus, DK\"", "One", "ONEIX", "One-IX Main"] {
        load(&fixture, &[IX.as_bytes(), format!("1,10,{location}").as_bytes()]).await.unwrap();
        assert_eq!(stored(&fixture).await, ["One-IX Some(DK) {10: None}"], "{location}");
    }
    load(&fixture, &[b"1,10,Other-IX"]).await.unwrap();
    assert_eq!(stored(&fixture).await, ["One-IX Some(DK) {}", "Other-IX None {10: None}"]);
}
