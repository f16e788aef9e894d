//! What only a browser can tell of the pages that show traffic.

use catchment_collector::access::{Role, put_user};
use catchment_collector::fleet::{self, Description, Edit, Missing};
use catchment_collector::pull::Schedule;
use catchment_testkit::wait_until;
use tokio::runtime::Runtime;

use crate::servers::{Server, Servers, ask};
use crate::webdriver::{Browser, NARROW, WIDE};
use crate::withdrawal;

/// The least contrast of a matrix's text with all that is behind it, by WCAG 2's formula.
const MATRIX_CONTRAST: &str =
    "Math.min(...[...document.querySelectorAll('td.heat :is(b, small)')].map(text => {
    const paint = new OffscreenCanvas(1, 1).getContext('2d');
    const add = (colour) => {
        paint.fillStyle = colour;
        paint.fillRect(0, 0, 1, 1);
        const [r, g, b] = [...paint.getImageData(0, 0, 1, 1).data].map(part => part / 255)
            .map(part => part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4);
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
    };
    const layers = [text.closest('.card'), text.closest('td'), text];
    const back = layers.map(layer => add(getComputedStyle(layer).backgroundColor)).pop();
    paint.globalAlpha = getComputedStyle(text).opacity;
    const front = add(getComputedStyle(text).color);
    return Math.max(back, front) / Math.min(back, front);
}))";

const DRAG_OVER_CHART: &str = "(() => {
    const over = document.querySelector('.u-over'), box = over.getBoundingClientRect();
    for (const [type, part] of [['mousedown', 0.2], ['mousemove', 0.8], ['mouseup', 0.8]]) {
        const at = {clientX: box.left + box.width * part, clientY: box.top + 20, movementX: 1};
        over.dispatchEvent(new MouseEvent(type, {...at, bubbles: true}));
    }
})()";

#[test]
fn a_server_that_dies_shows_while_the_pointer_rests_on_a_chart() {
    let servers = Servers::start();
    let Some(browser) = Browser::start(servers.url.clone()) else { return };
    let (Server { url, fingerprint, token, stop }, mut feed) = servers.probe("ns1");
    ask(&mut feed, "192.0.2.53", "example.net", 600);
    drop(feed);
    let file = format!("[locations.gru]\nurl = '{url}'\nfingerprint = '{fingerprint}'\ntoken = '{token}'\n");
    let edit = Edit::Apply(Description::from_toml(file.as_bytes(), "fleet.toml").unwrap(), Missing::Retire);
    let (store, password) = (&servers.collector.store, "a long password for a test");
    servers.runtime.block_on(async {
        fleet::save(store, &edit, "tester").await.unwrap();
        put_user(store, "tester", "ops", Some(Role::ReadOnly), Some(&password.into())).await.unwrap();
        store.save_schedule(&Schedule { frequency_s: 1, ..Schedule::default() }).await.unwrap();
    });
    wait_until("the traffic is stored", || servers.runtime.block_on(store.extent()).unwrap());
    browser.visit("/");
    browser.fill("name", "ops");
    browser.fill("password", password);
    browser.follow("main button");

    browser.hover(".u-over");
    assert_eq!(browser.texts(".u-over:hover").len(), 1);
    let cause = || browser.texts("#health td.prose").concat();
    let before = cause();
    stop.cancel();
    wait_until("the page tells why pulls fail", || {
        (!cause().contains("Silent") && cause() != before).then_some(())
    });
    browser.expect("#outages", "ns1 at gru: nothing since");
    browser.inspect("outage");
}

#[test]
fn pages_can_be_filtered_zoomed_and_read_at_any_width_and_in_the_dark() {
    let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let link = runtime.block_on(withdrawal::serve(folder.path()));
    let Some(browser) = Browser::start(link.parse().unwrap()) else { return };
    browser.visit(&link);
    browser.visit("/analysis/moves?range=6h");
    assert_eq!(browser.texts(".shifts a").len(), 2);
    browser.inspect("moves");

    browser.visit("/analysis/routing");
    browser.inspect("routing");
    let spare = "(box => box.clientWidth - box.scrollWidth)(document.querySelector('#routing .scroll'))";
    assert_eq!(browser.evaluate(spare), 0, "the last column is clipped");

    browser.visit("/analysis?by=country&location=amsterdam-science-park");
    browser.inspect("origins");
    assert!(!browser.texts("td.heat .far").is_empty());
    for width in [NARROW, WIDE] {
        browser.resize(width);
        let contrast = browser.evaluate(MATRIX_CONTRAST).as_f64().unwrap();
        assert!(contrast >= 4.5, "{contrast} at {width}");
    }

    browser.visit("/explore?group_by=client&offset=50");
    browser.inspect("explore");
    browser.evaluate(DRAG_OVER_CHART);
    browser.expect("summary.current", "UTC");
    browser.expect("#traffic h2", "Rows 1 to 50");
    browser.follow("#sections a[href^='/events']");
    browser.expect("summary.current", "UTC");
    browser.inspect("events");

    browser.visit("/?range=6h&ip_version=4&country=NL");
    browser.click(".picker summary");
    assert_eq!(browser.texts("select[name=ip_version]"), ["4"]);
    browser.fill("country", "BR");
    browser.follow(".picker button");
    assert_eq!(browser.evaluate("location.search"), "?range=6h&ip_version=4&country=BR");
    browser.expect("#answering", "Servers that answer");
    browser.inspect("filtered");

    browser.click(".picker summary");
    browser.fill("asn", "many");
    browser.follow(".picker button");
    browser.expect("[role=alert]", "ASN: \"many\" is not");
    assert_eq!(browser.texts("[aria-invalid]"), ["many"]);
    assert!(browser.console_errors().iter().all(|error| error.contains("400")));
    browser.inspect("mistake");
}
