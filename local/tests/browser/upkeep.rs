//! What the fleet's pages say and do when real servers have changed, or are listed wrongly.

use std::time::Duration;

use catchment_collector::access::{Role, create_token};
use catchment_collector::pull::Schedule;
use catchment_testkit::wait_until;
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};

use crate::pushing::{apply, push, table};
use crate::servers::Servers;

/// An administrator without a browser.
struct Pages<'a> {
    servers: &'a Servers,
    client: Client,
    token: String,
}

impl<'a> Pages<'a> {
    fn of(servers: &'a Servers) -> Self {
        let token = create_token(&servers.collector.store, "tester", "pages", Role::Administrator);
        let token = servers.runtime.block_on(token).unwrap().expose().into();
        Self { servers, client: Client::builder().no_proxy().build().unwrap(), token }
    }

    fn send(&self, request: RequestBuilder) -> (u16, String) {
        let response = request.bearer_auth(&self.token).send().unwrap();
        (response.status().as_u16(), response.text().unwrap())
    }

    fn get(&self, path: &str) -> String {
        self.send(self.client.get(self.servers.url.join(path).unwrap())).1
    }

    fn post(&self, path: &str, fields: &[(&str, &str)]) -> (u16, String) {
        self.send(self.client.post(self.servers.url.join(path).unwrap()).form(fields))
    }

    /// Presses the Push button of a comparison.
    fn push(&self, comparison: &str) -> (u16, String) {
        let value = |name| comparison.split(&format!("name=\"{name}\" value=\"")).nth(1)?.split('"').next();
        self.post("/fleet/push", &["seen", "location", "shown"].map(|name| (name, value(name).unwrap())))
    }

    fn collect(&self) {
        let schedule = Schedule { frequency_s: 1, timeout_s: 60, ..Schedule::default() };
        self.servers.runtime.block_on(self.servers.collector.store.save_schedule(&schedule)).unwrap();
    }

    #[track_caller]
    fn expect(&self, path: &str, text: &str, count: usize) {
        let shows = || (self.get(path).matches(text).count() == count).then_some(());
        wait_until(&format!("{path} shows {text:?} {count} times"), shows);
    }
}

#[test]
fn a_push_sends_only_what_its_comparison_showed() {
    let servers = Servers::start();
    let (pages, middleware, (probe, _feed)) =
        (Pages::of(&servers), servers.middleware(), servers.probe("p1"));
    let tables = [table("ams", &middleware), table("ams.probes.p1", &probe)];
    apply(&servers, &[tables[0].clone(), tables[1].replace(&probe.token, "mistyped")]);
    let first = pages.get("/fleet/compare");
    let remote = apply(&servers, &tables);
    let (status, second) = pages.push(&first);
    assert!(
        status == 409 && second.contains("by tester") && second.contains("token: (new secret)"),
        "{second}"
    );

    let ams = servers.runtime.block_on(servers.collector.store.location(1)).unwrap().unwrap();
    let direct = servers.collector.puller.link(&ams, Duration::from_secs(60)).unwrap();
    let by_hand = json!({"added-by-hand": {"url": probe.url, "fingerprint": probe.fingerprint}});
    servers.runtime.block_on(direct.post::<Value>("/probes", &by_hand)).unwrap();
    let (status, third) = pages.push(&second);
    assert!(
        status >= 400 && third.contains("Nothing was pushed") && third.contains("added-by-hand"),
        "{third}"
    );

    assert_eq!(pages.push(&third).0, 200);
    assert_eq!(servers.runtime.block_on(remote.compare(&[])).unwrap()[0].differences, []);
}

#[test]
fn saving_an_untouched_location_offers_its_new_certificate() {
    let servers = Servers::start();
    let (pages, (probe, _feed), former) = (Pages::of(&servers), servers.probe("ns1"), servers.middleware());
    apply(&servers, &[table("gru", &probe).replace(&probe.fingerprint, &former.fingerprint)]);
    let path = "/fleet/location/edit?name=gru";
    let mut fields = vec![("name", "gru"), ("url", probe.url.as_str()), ("fingerprint", &former.fingerprint)];
    let page = pages.post(path, &fields).1;
    assert!(page.contains("not the pinned certificate") && page.contains(&probe.fingerprint), "{page}");
    fields.push(("confirmed", &probe.fingerprint));
    pages.post(path, &fields);
    assert!(pages.get("/collection/test").contains("passed: 1 of 1"));
}

#[test]
fn a_changed_token_or_a_removed_probe_needs_a_push() {
    let servers = Servers::start();
    let (pages, middleware) = (Pages::of(&servers), servers.middleware());
    let [(first, _feed), (second, _other_feed)] = ["p1", "p2"].map(|name| servers.probe(name));
    let tables = [table("ams", &middleware), table("ams.probes.p1", &first), table("ams.probes.p2", &second)];
    push(&servers, &apply(&servers, &tables));
    pages.collect();
    pages.expect("/fleet", ">Collecting<", 1);

    apply(&servers, &tables.clone().map(|table| table.replace(&second.token, "the-next-token")));
    pages.expect("/fleet", ">Needs a push<", 1);
    pages.expect("/fleet/location?name=ams", ">Needs a push<", 2);
    let shorter = apply(&servers, &tables[..2]);
    pages.expect("/fleet", ">Needs a push<", 1);
    push(&servers, &shorter);
    pages.expect("/fleet", ">Collecting<", 1);
}

#[test]
fn a_probe_that_is_listed_twice_is_named_and_is_not_healthy() {
    let servers = Servers::start();
    let (pages, middleware, (probe, _feed)) =
        (Pages::of(&servers), servers.middleware(), servers.probe("ns1"));
    let stack = [table("ams", &middleware), table("ams.probes.p1", &probe)];
    pages.collect();
    for (second, twin) in [("ams.probes.p2", "p2 at ams"), ("gru", "ns1 at gru")] {
        push(&servers, &apply(&servers, &[&stack[..], &[table(second, &probe)]].concat()));
        let said = format!("same probe as {twin}");
        pages.expect("/fleet/location?name=ams", &said, 1);
        pages.expect("/fleet", ">Collecting<", 0);
        pages.expect("/api/v1/status", "same probe as", 2);
        pages.expect("/collection/test", &said, 1);
        assert!(
            pages.get("/fleet").contains(">Listed twice<") && pages.get("/events").contains("same probe as")
        );
    }
    apply(&servers, &stack);
    pages.expect("/fleet", ">Collecting<", 1);
}
