//! Zones on their way to probes, of which some are too old for them.

use axum::routing::post;
use axum::{Json, Router};
use catchment_protocol::auth::Guard;
use catchment_protocol::link::{Method, Request};
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::simple::{
    ByProbe, ConfigChange, ConfigQuery, ConfigState, JsonBody, Outcome, ProbeEntry, ZonesDigest, ZonesHeld,
};
use catchment_protocol::zone::Zones;
use tokio_util::sync::CancellationToken;

use crate::mock::Mock;
use crate::rig::{Rig, settings_for};

/// A probe that answers a change with what it was sent.
fn echoing_probe() -> ProbeEntry {
    let address = "127.0.0.1:0".parse().unwrap();
    let listener = Listener::bind(address, &Default::default(), None, Limits::default()).unwrap();
    let echo = async |query: ConfigQuery, JsonBody(change): JsonBody<ConfigChange>| {
        Json(ConfigState::new(change.anycast.unwrap(), change.zones.unwrap_or_default(), query))
    };
    let (guard, url) = (Guard::new(&Default::default(), address).unwrap(), Some(listener.url().into()));
    tokio::spawn(guard.serve(
        listener,
        Router::new().route("/config", post(echo)),
        1 << 20,
        CancellationToken::new(),
    ));
    ProbeEntry { url, ..ProbeEntry::default() }
}

#[tokio::test]
async fn ten_thousand_zones_are_forwarded_whatever_request_bytes_is_and_an_old_probe_is_marked() {
    let old = Mock::start();
    let mut settings = settings_for([&old]);
    settings.probes.insert("new".into(), echoing_probe());
    settings.limits.request_bytes = 100;
    let (rig, zones) =
        (Rig::start(&settings), Zones::parse((0..10_000).map(|n| format!("z{n}.example"))).unwrap());
    let change = ConfigChange::new(Default::default(), Some(zones.clone()));
    let request = Request::config(Method::POST, ConfigQuery::DIGEST).with_json(&change).unwrap();
    let answers: ByProbe<ConfigState> = rig.link.json(request).await.unwrap();
    let [Outcome::Answered(new), Outcome::Answered(old)] = [&answers["new"], &answers["p00"]] else {
        panic!("{answers:?}")
    };
    assert_eq!(
        [new.zones_held(), old.zones_held()],
        [ZonesHeld::Known(&ZonesDigest::of(&zones)), ZonesHeld::ProbeTooOld]
    );
}
