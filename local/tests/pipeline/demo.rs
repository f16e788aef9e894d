//! `catchment demo` and its story.

use catchment_testkit::wait_until;

use crate::programs::{Api, TOKEN, catchment, http_client};

#[test]
fn the_demo_has_an_hour_of_five_servers_whose_incidents_raise_alerts() {
    let (_process, api) = Api::of(catchment().arg("demo"));
    let minutes = |server| api.traffic(&format!("group_by=time&server={server}")).len();
    wait_until("the history is stored", || {
        ["ams1", "ams2", "iad1"].iter().all(|server| minutes(server) >= 60).then_some(())
    });
    assert_eq!(api.traffic("group_by=location,server").len(), 5);

    let page = http_client().get(&api.0).bearer_auth(TOKEN).send().unwrap().text().unwrap();
    assert!(page.to_lowercase().contains("simulated"));
    wait_until("the story has raised its alerts", || {
        let alerts = api.get("alerts")?.to_string();
        ["imbalance", "catchment_shift", "nxdomain"].iter().all(|kind| alerts.contains(kind)).then_some(())
    });
}
