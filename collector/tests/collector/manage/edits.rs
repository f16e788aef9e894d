use catchment_collector::alert::{self, NewSilence};
use catchment_collector::fleet::{self, AnycastDescription, Edit, Missing};

use super::{PIN, apply, documented_fleet, field_at_fault};
use crate::harness::{Fixture, MIDNIGHT, window};

#[tokio::test]
async fn applying_a_file_again_or_its_export_changes_nothing() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    assert!(!apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap().is_empty());
    let (before, revisions) = (store.fleet().await.unwrap(), store.location_revisions().await.unwrap());
    for file in [documented_fleet(), &before.describe().to_toml().unwrap()] {
        assert_eq!(apply(&fixture, file, Missing::Retire).await.unwrap(), []);
    }
    assert_eq!(store.fleet().await.unwrap(), before);
    assert_eq!(store.location_revisions().await.unwrap(), revisions);
}

#[tokio::test]
async fn a_change_raises_the_revision_of_that_location_alone() {
    let fixture = Fixture::new().await;
    let revisions =
        async || Vec::from_iter(fixture.collector.store.location_revisions().await.unwrap().into_values());
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    apply(&fixture, &documented_fleet().replace("192.0.2.11", "192.0.2.12"), Missing::Refuse).await.unwrap();
    assert_eq!(revisions().await, [2, 1]);
}

#[tokio::test]
async fn pasted_text_is_tidied_into_the_same_location() {
    let fixture = Fixture::new().await;
    let tidy = format!(
        "[locations]\na = {{ ipv6 = '2001:db8::a', fingerprint = '{PIN}' }}\nb.url = 'https://b.example:8051'"
    );
    let pasted = format!(
        "[locations]\n' a ' = {{ ipv6 = ' [2001:DB8:0::A] ', fingerprint = ['sha256:{PIN} '] }}\nb.url = ' B.example/ '"
    );
    apply(&fixture, &tidy, Missing::Refuse).await.unwrap();
    assert_eq!(apply(&fixture, &pasted, Missing::Refuse).await.unwrap(), []);
}

#[tokio::test]
async fn each_mistake_names_its_field_and_saves_nothing() {
    let fixture = Fixture::new().await;
    let cases = [
        ("", "url"),
        ("ipv4 = '192.0.2.256'", "ipv4"),
        ("ipv6 = '192.0.2.1'", "ipv6"),
        ("url = 'http://192.0.2.1'", "url"),
        ("url = 'https://ann:secret@192.0.2.1'", "url"),
        ("url = 'x.example'\nipv4 = '192.0.2.1'", "url"),
        ("url = 'x.example'\nport = 1", "port"),
        ("url = 'x.example'\nfingerprint = '12:34'", "fingerprint"),
        ("url = 'x.example'\nca_file = '/no/such/file'", "ca_file"),
        ("url = 'x.example'\ntoken = 'two words'", "token"),
        ("url = 'x.example'\ntoken_file = 'token'", "token_file"),
        ("url = 'x.example'\nuser = 'ann'", "password"),
        ("url = 'x.example'\npassword = 'secret'", "user"),
        ("url = 'x.example'\nanycasts = ['z']", "anycasts"),
        ("url = 'x.example'\nkind = 'standalone'\nprobes.p.url = 'p.example'", "kind"),
        ("url = 'x.example'\nprobes.p.ipv4 = 'p'", "probes.p.ipv4"),
        ("url = 'x.example'\nprobes.login.url = 'p.example'", "probes.login.name"),
        ("url = 'sound.example'", "url"),
    ];
    for (settings, field) in cases {
        let file = format!(
            "anycast.a.ipv4 = '192.0.2.53'\n[locations.z]\nurl = 'sound.example'\n[locations.x]\n{settings}"
        );
        assert_eq!(
            field_at_fault(apply(&fixture, &file, Missing::Refuse).await),
            format!("locations.x.{field}")
        );
    }
    assert_eq!(fixture.collector.store.fleet().await.unwrap(), fleet::Fleet::default());
}

#[tokio::test]
async fn what_a_file_lacks_is_refused_kept_or_retired_as_chosen() {
    let fixture = Fixture::new().await;
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    assert_eq!(field_at_fault(apply(&fixture, "[locations]", Missing::Refuse).await), "missing");
    assert_eq!(apply(&fixture, "[locations]", Missing::Keep).await.unwrap(), []);
    assert_eq!(field_at_fault(apply(&fixture, "\n", Missing::Retire).await), "file");
    apply(&fixture, "[locations]", Missing::Retire).await.unwrap();
    let fleet = fixture.collector.store.fleet().await.unwrap();
    assert!(fleet.locations.is_empty() && fleet.anycasts.as_map().is_empty());
    assert_eq!(Vec::from_iter(fleet.retired), ["ams", "gru"]);
}

#[tokio::test]
async fn history_and_silences_follow_a_rename_and_history_outlives_retirement() {
    let fixture = Fixture::new().await;
    let history = async || {
        let rows = fixture.traffic("group_by=location").await.rows;
        Vec::from_iter(rows.into_iter().map(|row| (row.location.unwrap(), row.queries)))
    };
    fixture.store("old", "ns1", window(MIDNIGHT).row("192.0.2.7", "a4", 13, &[])).await;
    let id = fixture.location("old").await.id;
    let store = &fixture.collector.store;
    let silence = NewSilence { location: Some("old".into()), minutes: 5, ..NewSilence::default() };
    alert::add_silence(store, silence, "tester", MIDNIGHT).await.unwrap();
    let renamed = "[locations.new]\nurl = 'new.example'\nrenamed_from = 'old'";
    apply(&fixture, renamed, Missing::Refuse).await.unwrap();
    assert_eq!(apply(&fixture, renamed, Missing::Refuse).await.unwrap(), []);
    assert_eq!(history().await, [("new".into(), 13)]);
    assert_eq!(store.silences(MIDNIGHT).await.unwrap()[0].location.as_deref(), Some("new"));

    apply(&fixture, "locations.other.url = 'other.example'", Missing::Retire).await.unwrap();
    assert_eq!(history().await, [("new".into(), 13)]);
    let onto_retired = "[locations.new]\nurl = 'other.example'\nrenamed_from = 'other'";
    assert_eq!(field_at_fault(apply(&fixture, onto_retired, Missing::Keep).await), "locations.new.name");
    apply(&fixture, "locations.new.url = 'new.example'", Missing::Keep).await.unwrap();
    assert_eq!(fixture.collector.store.location(id).await.unwrap().unwrap().name, "new");
}

#[tokio::test]
async fn an_export_that_was_cut_after_its_heading_retires_nothing() {
    let fixture = Fixture::new().await;
    let empty = fixture.collector.store.fleet().await.unwrap().describe().to_toml().unwrap();
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    assert_eq!(field_at_fault(apply(&fixture, empty.lines().next().unwrap(), Missing::Retire).await), "file");
    assert!(!apply(&fixture, &empty, Missing::Retire).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_anycast_is_announced_where_it_is_asked_to_be() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    let description = AnycastDescription { ipv4: "203.0.113.53".into(), ..Default::default() };
    let edit = Edit::PutAnycast { name: "c".into(), description, locations: Some(vec!["gru".into()]) };
    fleet::save(store, &edit, "tester").await.unwrap();
    fleet::save(store, &Edit::RemoveAnycast("a".into()), "tester").await.unwrap();
    let announced =
        store.fleet().await.unwrap().describe().locations.into_values().map(|one| one.anycasts.unwrap());
    assert_eq!(Vec::from_iter(announced), [["b"], ["c"]]);
}
