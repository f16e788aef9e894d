//! From an empty collector to the right number on the overview.

use catchment_collector::access::{Role, put_user};
use catchment_testkit::wait_until;

use crate::servers::{Server, Servers, ask};
use crate::webdriver::Browser;

const PASSWORD: &str = "a long password for a test";
const MARKUP_LOCATION: &str = "<b id=injected>gru</b>\"'&amp;";
/// A probe escapes spaces in a name, but not slashes, which a browser takes in their place.
const MARKUP_NAME: &str = "<img/id=injected>.example";

#[test]
fn an_operator_builds_a_fleet_from_nothing_and_reads_its_traffic() {
    let servers = Servers::start();
    let Some(browser) = Browser::start(servers.url.clone()) else { return };
    let middleware = servers.middleware();
    let [(first, mut first_feed), (second, mut second_feed), (alone, mut alone_feed)] =
        ["probe01", "probe02", "ns1"].map(|name| servers.probe(name));

    sign_in(&servers, &browser, "ops", Role::Administrator);
    add_anycast(&browser);
    add_stack(&browser, &middleware);
    add_probes(&browser, &first, &second);
    add_standalone(&browser, &alone);
    compare_and_push(&browser);

    ask(&mut first_feed, "192.0.2.53", "www.example.net", 1_000);
    ask(&mut second_feed, "2001:db8::53", "www.example.net", 200);
    ask(&mut alone_feed, "192.0.2.53", MARKUP_NAME, 34);
    drop((first_feed, second_feed, alone_feed));
    collect(&browser);
    read_overview(&browser);

    second.stop.cancel();
    find_the_dead_probe(&browser);
    rename_by_file(&browser);
    try_a_cluster(&browser, &servers);
    manage_access(&browser);
    look_as_read_only(&servers, &browser);
    notice_a_violation(&browser);
}

fn sign_in(servers: &Servers, browser: &Browser, name: &str, role: Role) {
    let store = &servers.collector.store;
    servers.runtime.block_on(put_user(store, "tester", name, Some(role), Some(&PASSWORD.into()))).unwrap();
    browser.visit("/fleet");
    browser.fill("name", name);
    browser.fill("password", PASSWORD);
    browser.follow("main button.primary");
    browser.expect("h1", "Fleet");
    browser.inspect(&format!("fleet-as-{name}"));
}

/// A refused form has the status 400, which the browser logs.
fn expect_refusal(browser: &Browser, field: &str, message: &str) {
    browser.expect(&format!("[name={field}][aria-invalid] ~ .error"), message);
    let errors = browser.console_errors();
    assert!(errors.len() == 1 && errors[0].contains("status of 400"), "{errors:?}");
}

fn assert_no_markup(browser: &Browser) {
    assert_eq!(browser.texts("#injected"), [""; 0]);
}

fn add_anycast(browser: &Browser) {
    browser.follow(".tabs a[href='/fleet/anycasts']");
    browser.follow("main a.primary");
    browser.fill("name", "a");
    browser.fill("ipv4", "192.0.2.530");
    browser.fill("ipv6", " 2001:DB8::53 ");
    browser.follow("#save");
    expect_refusal(browser, "ipv4", "not an IPv4 address");
    browser.inspect("anycast-form");
    browser.fill("ipv4", "192.0.2.53");
    browser.follow("#save");
    browser.expect("#anycasts td", "2001:db8::53");
    browser.inspect("anycasts");
}

fn confirm_fingerprint(browser: &Browser, server: &Server, picture: &str) {
    assert_eq!(browser.texts("#offered"), [server.fingerprint.as_str()]);
    assert!(!browser.evaluate("document.documentElement.outerHTML").to_string().contains(&server.token));
    browser.inspect(picture);
    browser.follow("#confirm button");
}

fn add_stack(browser: &Browser, middleware: &Server) {
    browser.visit("/fleet");
    browser.follow("main a.primary");
    browser.fill("name", "ams");
    browser.click("[name=kind][value=stack]");
    browser.fill("url", &format!(" {} ", middleware.url));
    browser.fill("token", &middleware.token);
    browser.follow("#save");
    confirm_fingerprint(browser, middleware, "location-confirm");
    browser.expect(".notice", "Added ams");
}

fn add_probes(browser: &Browser, first: &Server, second: &Server) {
    let begin = |name, probe: &Server| {
        browser.follow(".actions a[href^='/fleet/probe']");
        browser.fill("name", name);
        browser.fill("url", probe.url.as_str());
        browser.fill("token", &probe.token);
    };
    begin("probe01", first);
    browser.follow("[name=fetch]");
    confirm_fingerprint(browser, first, "probe-confirm");
    begin("probe02", second);
    browser.fill("fingerprint", &second.fingerprint.to_lowercase());
    browser.follow("#save");
    assert_eq!(browser.texts("#probes td:first-child"), ["probe01", "probe02"]);
}

fn add_standalone(browser: &Browser, probe: &Server) {
    browser.visit("/fleet/location/edit");
    browser.fill("name", MARKUP_LOCATION);
    browser.fill("ipv4", "127.0.0.1");
    browser.fill("port", &probe.url.port().unwrap().to_string());
    browser.fill("token", "mistyped");
    browser.follow("#save");
    confirm_fingerprint(browser, probe, "standalone-confirm");
    expect_refusal(browser, "token", "credentials refused");
    assert_eq!(browser.texts("[name=name]"), [MARKUP_LOCATION]);
    browser.inspect("location-refused");
    browser.fill("token", &probe.token);
    browser.follow("#save");
    browser.expect("h1", MARKUP_LOCATION);
    assert_no_markup(browser);
    browser.inspect("standalone");
}

fn compare_and_push(browser: &Browser) {
    let anycast = "+ anycast a: 192.0.2.53, 2001:db8::53";
    browser.follow(".tabs a[href='/fleet/compare']");
    assert_eq!(browser.texts("main h2"), [MARKUP_LOCATION, "ams"]);
    assert_eq!(browser.texts("main h3"), ["probe01", "probe02"]);
    browser.expect(".added", anycast);
    browser.inspect("compare");

    browser.follow("#push");
    assert_eq!(browser.texts("main .badge"), ["Updated", "Updated"]);
    assert_eq!(browser.texts(".added").iter().filter(|line| *line == anycast).count(), 3);
    browser.inspect("push");
    browser.follow(".actions a");
    browser.expect("#verdict", "Everything agrees");
    assert_no_markup(browser);
}

fn collect(browser: &Browser) {
    browser.visit("/collection/test");
    browser.expect("#verdict", "passed: 2 of 2");
    assert_eq!(browser.texts("main details[open]"), [""; 0]);
    browser.follow(".tabs a[href='/collection']");
    browser.fill("retries", "1");
    browser.follow("#save");
    browser.follow("#start");
    browser.expect(".figures dd", "Running");
    assert_eq!(browser.texts("[name=retries]"), ["1"]);
    browser.inspect("collection");

    browser.visit("/fleet");
    wait_until("both are collected", || {
        (browser.texts("#locations .badge") == ["Collecting"; 2]).then_some(())
    });
    assert_no_markup(browser);
}

fn read_overview(browser: &Browser) {
    let figure = "[...document.querySelectorAll('dt')].find(dt => dt.innerText === 'Queries')?.nextElementSibling.innerText";
    wait_until("the overview shows all queries", || {
        browser.visit("/");
        (browser.evaluate(figure) == "1,234").then_some(())
    });
    browser.expect("main td", MARKUP_LOCATION);
    browser.expect("main td", MARKUP_NAME);
    assert_no_markup(browser);
    browser.inspect("overview");
}

fn find_the_dead_probe(browser: &Browser) {
    browser.visit("/fleet");
    browser.expect("#locations .badge", "1 of 2 down");
    browser.inspect("fleet");
    browser.visit("/fleet/location?name=ams");
    assert_eq!(browser.texts("#probes .badge"), ["Up", "Down"]);
    browser.inspect("stack");
    browser.visit("/collection/test");
    browser.expect("main details[open] li", "probe02");
    browser.inspect("test-collection");
}

fn rename_by_file(browser: &Browser) {
    browser.visit("/fleet/file");
    let renamed = "form.file.value = form.file.value.replaceAll('locations.ams', 'locations.fra')\
                   .replace('[locations.fra]', '[locations.fra]\\nrenamed_from = \"ams\"')";
    browser.evaluate(&format!("(form => {renamed})(document.getElementById('fleet-file'))"));
    browser.click("#dry-run");
    browser.expect("#outcome .added", "+ name: fra");
    browser.inspect("file");
    browser.click("#outcome button");
    browser.expect("#outcome", "Applied");

    browser.visit("/fleet/location?name=fra");
    browser.follow_and_agree("button.danger");
    browser.expect("#retired td", "fra");
    read_overview(browser);
    browser.expect("main td", "fra");
}

fn try_a_cluster(browser: &Browser, servers: &Servers) {
    browser.visit("/collection/elasticsearch");
    // The collector's own API stands in for a cluster that refuses the login.
    browser.fill("urls", &format!("{}api/", servers.url));
    browser.follow("[name=test]");
    browser.expect(".results .badge", "Failed");
    browser.inspect("cluster-test");
    browser.follow("#save");
    browser.expect("#live dt", "Windows in the outbox");
    browser.inspect("cluster");
}

fn manage_access(browser: &Browser) {
    browser.visit("/access/password");
    browser.fill("current", "not the password");
    browser.fill("password", "another long password");
    browser.follow("main button.primary");
    expect_refusal(browser, "current", "not your password");
    browser.inspect("password");
    browser.fill("current", PASSWORD);
    browser.fill("password", "another long password");
    browser.follow("main button.primary");
    browser.expect("body", "Your password is set");

    browser.visit("/access");
    browser.inspect("users");
    browser.follow("main a[href^='/access/user']");
    browser.inspect("user");

    browser.visit("/access/tokens");
    browser.fill("name", "prometheus");
    browser.follow("main button.primary");
    browser.expect("main table", "prometheus");
    browser.inspect("tokens");

    browser.visit("/access/changes");
    browser.expect("main table", "prometheus");
    browser.inspect("changes");

    browser.visit("/?range=soon");
    browser.expect("main [role=alert]", "is not 15m");
    assert_eq!(browser.console_errors().len(), 1, "the status is logged");
    browser.inspect("error");
}

fn look_as_read_only(servers: &Servers, browser: &Browser) {
    browser.follow("[action='/sign-out'] button");
    sign_in(servers, browser, "guest", Role::ReadOnly);
    for path in [
        "/fleet",
        "/fleet/anycasts",
        "/fleet/zones",
        "/fleet/compare",
        "/fleet/file",
        "/collection",
        "/collection/elasticsearch",
    ] {
        browser.visit(path);
        assert_eq!(browser.texts("main :is(button:not([hidden]), a.primary)"), [""; 0], "{path}");
    }
    assert_eq!(browser.console_errors(), [""; 0]);
}

/// Shows that the checks above would have seen one.
fn notice_a_violation(browser: &Browser) {
    browser.evaluate("document.body.setAttribute('style', 'color: red')");
    wait_until("the violation is logged", || {
        browser.console_errors().iter().any(|error| error.contains("Content Security Policy")).then_some(())
    });
}
