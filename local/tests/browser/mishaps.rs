//! Forms in an untidy world: other people, double clicks, odd files, ended sessions and phones.

use catchment_collector::access::{Role, put_user, remove_user};
use catchment_collector::fleet::{self, Edit, ProbeDescription};
use serde_json::json;

use crate::operator::{Operator, PASSWORD};
use crate::webdriver::{NARROW, WIDE};

#[test]
fn no_mishap_at_a_form_loses_anything() {
    let Some(operator) = Operator::with_full_fleet() else { return };
    a_dry_run_is_overtaken(&operator);
    a_large_file_in_utf_16_is_opened(&operator);
    several_member_files_are_uploaded(&operator);
    a_button_is_pressed_twice(&operator);
    a_phone_shows_remove_and_revoke(&operator);
    the_session_ends_over_a_form(&operator);
}

fn a_dry_run_is_overtaken(operator: &Operator) {
    let Operator { browser, servers, .. } = operator;
    browser.visit("/fleet/file");
    browser.expect("main", "renamed_from");
    browser.evaluate(
        "(text => text.value = text.value.replace('100.53', '100.54'))(document.querySelector('textarea'))",
    );
    browser.click("#dry-run");
    browser.expect("#outcome .added", "198.51.100.54");
    let description = ProbeDescription { ipv4: "192.0.2.19".into(), ..ProbeDescription::default() };
    let edit = Edit::PutProbe { location: "ams".into(), replaces: None, name: "p9".into(), description };
    servers.runtime.block_on(fleet::save(&servers.collector.store, &edit, "a colleague")).unwrap();

    let before = operator.stored();
    browser.click("#outcome button");
    browser.expect("#outcome .stale", "by a colleague");
    browser.expect("#outcome .removed", "192.0.2.19");
    assert_eq!(operator.stored().changes_since(&before), [""; 0]);
    assert_eq!(browser.console_errors().len(), 1, "the status is logged");
    browser.inspect("file-stale");
    browser.click("#outcome button");
    browser.expect("#outcome", "Applied");
}

fn a_large_file_in_utf_16_is_opened(operator: &Operator) {
    let (browser, before) = (&operator.browser, operator.stored());
    let text =
        format!("\u{feff}{}[locations.'São Paulo']\nipv4 = '192.0.2.40'\n", "# = = = =\n".repeat(30_000));
    let file =
        operator.servers.write("fleet.toml", Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    browser.visit("/fleet/file");
    browser.click("[name=missing][value=keep]");
    browser.choose_files("#chosen", &[&file]);
    browser.expect("#outcome h3", "São Paulo");
    browser.inspect("file-opened");
    std::fs::write(file, "[locations.unseen]\nipv4 = '192.0.2.41'").unwrap();
    browser.click("#outcome button");
    browser.expect("#outcome", "Applied");
    assert!(operator.stored().changes_since(&before).contains(&"location.3.name=São Paulo".into()));
}

fn several_member_files_are_uploaded(operator: &Operator) {
    let Operator { browser, servers, .. } = operator;
    let [three, four, bad] =
        [("three.csv", "3,64503,Three"), ("four.csv", "4,64504,Four"), ("bad.csv", "<html>")]
            .map(|(name, text)| servers.write(name, text));
    let stored = || {
        let exchanges = servers.runtime.block_on(servers.collector.store.exchanges()).unwrap();
        Vec::from_iter(exchanges.into_iter().map(|exchange| exchange.name))
    };
    browser.visit("/analysis/exchanges");
    browser.choose_files("#upload [type=file]", &[&three, &bad]);
    browser.follow("#upload .primary");
    browser.expect("#upload [role=alert]", "Files: cannot load bad.csv");
    assert_eq!(stored(), ["One", "Two"]);
    assert_eq!(browser.console_errors().len(), 1, "the status is logged");
    browser.inspect("exchanges-refused");
    browser.choose_files("#upload [type=file]", &[&three, &four]);
    browser.follow("#upload .primary");
    assert_eq!(stored(), ["Three", "Four"]);
}

fn a_button_is_pressed_twice(operator: &Operator) {
    let browser = &operator.browser;
    browser.visit("/access/tokens");
    browser.fill("name", "twice");
    // A second request would replace the page that shows the secret with a refusal of its name.
    let press_twice = "(button => {
        sessionStorage.sent = '';
        addEventListener('submit', event => sessionStorage.sent += !event.defaultPrevented);
        button.click();
        button.click();
    })(document.querySelector('form.card .primary'))";
    browser.leave(|| _ = browser.evaluate(press_twice));
    browser.expect("#new-token", "catchment_");
    assert_eq!(browser.evaluate("sessionStorage.sent"), "truefalse");
}

fn a_phone_shows_remove_and_revoke(operator: &Operator) {
    let browser = &operator.browser;
    for page in ["access", "access/tokens"] {
        browser.visit(&format!("/{page}"));
        browser.resize(NARROW);
        let within = "[...document.querySelectorAll('td button')].map(b => b.getBoundingClientRect().right <= innerWidth)";
        assert_eq!(browser.evaluate(within), json!([true, true]), "{page}");
        browser.resize(WIDE);
        browser.inspect(&page.replace('/', "-"));
    }
}

fn the_session_ends_over_a_form(operator: &Operator) {
    let Operator { browser, servers, .. } = operator;
    let (store, password) = (&servers.collector.store, PASSWORD.into());
    browser.visit("/fleet/anycast?name=b");
    let end_sessions = async {
        put_user(store, "tester", "guest", Some(Role::Administrator), None).await?;
        remove_user(store, "tester", "ops").await?;
        put_user(store, "tester", "ops", Some(Role::Administrator), Some(&password)).await
    };
    servers.runtime.block_on(end_sessions).unwrap();
    browser.follow("#save");
    browser.expect("main .notice", "Your session has ended, and nothing was saved");
    browser.inspect("session-ended");
    operator.sign_in();
    browser.expect("h1", "Edit anycast b");
}
