use catchment_collector::fleet::Missing;

use super::{OTHER_PIN, PIN, apply, documented_fleet, field_at_fault};
use crate::harness::Fixture;

fn location(host: &str, pins: &str, more: &str) -> String {
    format!("[locations.x]\nkind = 'stack'\nurl = '{host}.example'\nfingerprint = '{pins}'\n{more}")
}

#[tokio::test]
async fn no_secret_is_in_a_difference_an_export_the_log_or_the_database() {
    let fixture = Fixture::new().await;
    let store = &fixture.collector.store;
    let differences = apply(&fixture, documented_fleet(), Missing::Refuse).await.unwrap();
    let (export, log) =
        (store.fleet().await.unwrap().describe().to_toml().unwrap(), store.changes(None, 99).await.unwrap());
    let copy = fixture.folder.path().join("copy.db");
    store.backup(&copy).await.unwrap();
    let database = String::from_utf8_lossy(&std::fs::read(copy).unwrap()).into_owned();
    for text in [format!("{differences:?}"), export, format!("{log:?}"), database] {
        assert!(text.contains("192.0.2.10"));
        assert!(documented_fleet().contains("user-section") && !text.contains("user-section"));
    }
}

#[tokio::test]
async fn a_secret_is_kept_for_its_address_or_its_pin_but_not_when_both_have_changed() {
    let both = format!("{PIN},{OTHER_PIN}");
    let journeys = [
        vec![("a", OTHER_PIN, true), ("b", OTHER_PIN, false)],
        vec![("b", PIN, true), ("b", OTHER_PIN, false)],
        vec![("a", &both, true), ("b", &both, false)],
        vec![("b", "", false), ("b", OTHER_PIN, false)],
    ];
    let fixture = Fixture::new().await;
    for journey in journeys {
        apply(&fixture, &location("a", PIN, "token = 'secret'"), Missing::Keep).await.unwrap();
        for (host, pins, is_kept) in journey {
            let outcome = apply(&fixture, &location(host, pins, ""), Missing::Keep).await;
            if is_kept {
                outcome.unwrap();
            } else {
                assert_eq!(field_at_fault(outcome), "locations.x.token");
            }
            let pulled = fixture.collector.store.location(1).await.unwrap().unwrap();
            assert_eq!(pulled.secrets.token, Some("secret".into()));
        }
    }
}

#[tokio::test]
async fn public_roots_do_not_carry_a_password_to_another_host() {
    let fixture = Fixture::new().await;
    apply(&fixture, &location("a", "", "user = 'ann'\npassword = 'secret'"), Missing::Keep).await.unwrap();
    let moved = apply(&fixture, &location("b", "", "user = 'ann'"), Missing::Keep).await;
    assert_eq!(field_at_fault(moved), "locations.x.password");
    apply(&fixture, &location("b", "", "user = ''"), Missing::Keep).await.unwrap();
    assert_eq!(fixture.collector.store.location(1).await.unwrap().unwrap().secrets, Default::default());
}

#[tokio::test]
async fn a_probes_token_goes_neither_to_another_probe_nor_through_another_middleware() {
    let fixture = Fixture::new().await;
    let given = location("a", PIN, "probes.p = { url = 'p.example', token = 'secret' }");
    apply(&fixture, &given, Missing::Keep).await.unwrap();
    for moved in [
        location("a", PIN, "probes.p.url = 'q.example'"),
        location("b", OTHER_PIN, "probes.p.url = 'p.example'"),
    ] {
        assert_eq!(
            field_at_fault(apply(&fixture, &moved, Missing::Keep).await),
            "locations.x.probes.p.token"
        );
    }
}
