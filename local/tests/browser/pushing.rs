//! Compare and push against real servers, in the cases that a browser would be slow to reach.

use catchment_collector::fleet::{self, Description, Difference, Edit, Missing, PushOutcome, Pushed, Remote};
use catchment_collector::pull::Schedule;
use catchment_collector::query::{self, Dimension, Question};
use catchment_protocol::zone::Zones;
use catchment_testkit::wait_until;

use crate::servers::{Server, Servers, ask};

pub fn table(name: &str, server: &Server) -> String {
    let Server { url, fingerprint, token, .. } = server;
    format!("[locations.{name}]\nurl = '{url}'\nfingerprint = '{fingerprint}'\ntoken = '{token}'\n")
}

pub fn apply(servers: &Servers, tables: &[String]) -> Remote {
    let file = format!("anycast.a.ipv4 = '192.0.2.53'\n{}", tables.concat());
    let edit = Edit::Apply(Description::from_toml(file.as_bytes(), "fleet.toml").unwrap(), Missing::Retire);
    let collector = &servers.collector;
    servers.runtime.block_on(fleet::save(&collector.store, &edit, "tester")).unwrap();
    servers.runtime.block_on(Remote::new(&collector.store, &collector.settings.pull)).unwrap()
}

pub fn push(servers: &Servers, remote: &Remote) -> Vec<Pushed> {
    servers.runtime.block_on(remote.push(&[], "tester")).unwrap()
}

fn settings(differences: &[Difference]) -> Vec<String> {
    let named = |one: &Difference| format!("{} {}", one.probe.as_deref().unwrap_or_default(), one.setting);
    differences.iter().map(named).collect()
}

#[test]
fn a_wrong_token_fails_its_probe_alone_and_its_replacement_is_pushed() {
    let servers = Servers::start();
    let (middleware, (first, _feed), (second, _other_feed)) =
        (servers.middleware(), servers.probe("p1"), servers.probe("p2"));
    let tables = [table("ams", &middleware), table("ams.probes.p1", &first), table("ams.probes.p2", &second)];
    let mistyped = tables.clone().map(|table| table.replace(&second.token, "mistyped"));

    let remote = apply(&servers, &mistyped);
    let pushed = push(&servers, &remote).remove(0);
    assert_eq!((pushed.outcome, pushed.problems.len()), (PushOutcome::Failed, 1));
    assert_eq!(pushed.problems[0].probe.as_deref(), Some("p2"));
    assert!(settings(&pushed.changes).contains(&"p1 anycast a".into()));
    let tested = servers.runtime.block_on(remote.test()).unwrap().remove(0).servers;
    assert_eq!(Vec::from_iter(tested.iter().map(|server| server.problem.is_some())), [false, true]);

    let remote = apply(&servers, &tables);
    let compared = servers.runtime.block_on(remote.compare(&[])).unwrap().remove(0);
    assert_eq!((settings(&compared.differences), compared.problems), (vec!["p2 token".into()], vec![]));
    assert_eq!(settings(&push(&servers, &remote)[0].changes), ["p2 token", "p2 anycast a"]);
    assert_eq!(push(&servers, &remote)[0].outcome, PushOutcome::Same);

    let unlisted = apply(&servers, &[tables[0].clone() + "kind = 'stack'"]);
    assert_eq!(push(&servers, &unlisted)[0].outcome, PushOutcome::Same);
    let shorter = apply(&servers, &tables[..2]);
    assert_eq!(settings(&push(&servers, &shorter)[0].changes), ["p2 url", "p2 fingerprint"]);
}

#[test]
fn ten_thousand_zones_are_pushed_through_a_middleware_and_stay_once_the_fleet_has_none() {
    let servers = Servers::start();
    let (middleware, (first, _feed), (alone, _other_feed)) =
        (servers.middleware(), servers.probe("p1"), servers.probe("ns1"));
    let tables = [table("ams", &middleware), table("ams.probes.p1", &first), table("gru", &alone)];
    let with_zones = |zones: Option<Zones>| {
        let edit = Edit::SetZones(zones);
        servers.runtime.block_on(fleet::save(&servers.collector.store, &edit, "tester")).unwrap();
        apply(&servers, &tables)
    };
    let compare = |remote: &Remote| {
        let all = servers.runtime.block_on(remote.compare(&[])).unwrap();
        assert!(all.iter().all(|one| one.problems.is_empty()), "{all:?}");
        Vec::from_iter(all.into_iter().flat_map(|one| one.differences))
    };
    let changes =
        |remote: &Remote| Vec::from_iter(push(&servers, remote).into_iter().flat_map(|one| one.changes));
    push(&servers, &with_zones(Zones::parse(["example", "test"]).ok()));

    let remote = with_zones(Zones::parse(["example", "co.example"]).ok());
    let shown = Vec::from_iter(fleet::groups(&compare(&remote)).iter().map(ToString::to_string));
    let lines = "- zones: test.; + zones: co.example.";
    assert_eq!(shown, [format!("location ams, probe p1: {lines}"), format!("location gru: {lines}")]);

    let many = Zones::parse((0..10_000).map(|n| format!("{n:060}.example"))).ok();
    let remote = with_zones(many.clone());
    let differences = compare(&remote);
    assert!(differences[0].new.as_ref().unwrap().ends_with("2.example. and 9997 more"), "{differences:?}");
    assert_eq!((changes(&remote), compare(&remote)), (differences, vec![]));

    let remote = with_zones(None);
    assert_eq!((changes(&remote), compare(&with_zones(many))), (vec![], vec![]));
    let remote = with_zones(Some(Zones::default()));
    assert!(changes(&remote)[0].old.as_ref().unwrap().starts_with("a list of 10000"));
    assert_eq!(compare(&remote), []);
}

#[test]
fn a_push_discards_no_counts_and_a_test_stores_none() {
    let servers = Servers::start();
    let (store, (probe, mut feed)) = (&servers.collector.store, servers.probe("ns1"));
    let stored = || {
        let question = Question::default().by(&[Dimension::Anycast]);
        let rows = servers.runtime.block_on(query::traffic(store, &question)).unwrap().rows;
        Vec::from_iter(rows.into_iter().map(|row| (row.anycast.unwrap(), row.queries)))
    };
    let remote = apply(&servers, &[table("gru", &probe)]);
    ask(&mut feed, "192.0.2.53", "example.net", 7);
    assert_eq!(push(&servers, &remote)[0].outcome, PushOutcome::Updated);
    ask(&mut feed, "192.0.2.53", "example.net", 5);
    drop(feed);

    assert!(servers.runtime.block_on(remote.test()).unwrap()[0].passed());
    assert_eq!(stored(), []);
    servers.runtime.block_on(store.save_schedule(&Schedule::default())).unwrap();
    wait_until("all is stored", || (stored() == [("other4".into(), 7), ("a4".into(), 5)]).then_some(()));
}
