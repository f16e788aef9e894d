//! `GET /metrics`.

use axum::extract::State;
use axum::response::Response;
use catchment_protocol::process::metrics_response;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::Shared;
use crate::stack::Health;

type ByProbe<M> = Family<[(&'static str, String); 1], M>;

/// The registry is made for each scrape, so that a probe that left the list leaves no series behind.
pub(super) async fn scrape(State(service): Shared) -> Response {
    let probes = service.stack.probes();
    let (count, up) = (<Gauge>::default(), ByProbe::<Gauge>::default());
    let [attempts, failures, received] = <[ByProbe<Counter>; 3]>::default();
    count.set(probes.len() as i64);
    for probe in probes.iter() {
        // The encoder writes label values as they are.
        let label = [("probe", probe.name.replace('\\', r"\\").replace('"', r#"\""#))];
        let health = probe.health();
        if health != Health::Unknown {
            up.get_or_create(&label).set((health == Health::Up).into());
        }
        attempts.get_or_create(&label).inc_by(probe.attempts.get());
        failures.get_or_create(&label).inc_by(probe.failures.get());
        received.get_or_create(&label).inc_by(probe.received_bytes.get());
    }
    let mut registry = Registry::with_prefix("catchment_middleware");
    registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register("probes", "Probes in the list", count);
    registry.register("probe_up", "Whether the last request to a probe worked", up);
    registry.register("probe_requests", "Requests to a probe, retries included", attempts);
    registry.register("probe_failures", "Requests to a probe that failed", failures);
    registry.register("probe_received_bytes", "Bytes of a probe's answers, as sent", received);
    registry.register("pages", "Pages of windows served", service.pages.clone());
    registry.register("windows", "Windows passed on", service.windows.clone());
    metrics_response(&registry)
}
