use catchment_collector::analysis::rssac002::{self, Metric, Options};

use crate::harness::{Fixture, MIDNIGHT, question, window};

#[tokio::test]
async fn a_day_adds_up_its_servers_and_counts_extended_codes_and_shared_sources_once() {
    let fixture = Fixture::new().await;
    for (server, start) in [("ns1", MIDNIGHT), ("ns2", MIDNIGHT + 86_340), ("ns1", MIDNIGHT + 86_400)] {
        let mut window = window(start).row("192.0.2.1", "a4", 7, &[]).row("2001:db8::1", "a6", 1, &[]);
        window = window.row(&format!("2001:db8::{}:1", &server[2..]), "a6", 2, &[]);
        let stats = &mut window.0.stats;
        (stats.queries.udp4, stats.queries.tcp4) = (6, 1);
        (stats.responses.udp4, stats.responses.udp6) = (6, 3);
        (stats.rcodes, stats.extended_rcodes) = ([(0, 6), (3, 2), (7, 1)].into(), [(16, 2), (23, 1)].into());
        (stats.udp_query_sizes, stats.tcp_query_sizes) =
            ([(32, 5), (112, 3), (288, 1)].into(), [(48, 1)].into());
        stats.udp_response_sizes = [(288, 8), (4_096, 1)].into();
        fixture.store("ams", server, window).await;
    }
    let options = Options { service_name: "a.root-servers.net".into(), metric: None };
    let report = rssac002::report(fixture.db(), &question("to=2026-01-01T12:00"), &options).await.unwrap();
    let bodies = [
        "traffic-volume\ndns-udp-queries-received-ipv4: 12\ndns-udp-queries-received-ipv6: 6\n\
         dns-tcp-queries-received-ipv4: 2\ndns-tcp-queries-received-ipv6: 0\ndns-udp-responses-sent-ipv4: 12\n\
         dns-udp-responses-sent-ipv6: 6\ndns-tcp-responses-sent-ipv4: 0\ndns-tcp-responses-sent-ipv6: 0\n",
        "traffic-sizes\nudp-request-sizes:\n  32-47: 10\n  112-127: 6\n  288-: 2\n\
         udp-response-sizes:\n  288-303: 16\n  4096-: 2\ntcp-request-sizes:\n  48-63: 2\ntcp-response-sizes: {}\n",
        "rcode-volume\n0: 8\n3: 4\n16: 4\n23: 2\n",
        "unique-sources\n# An estimate, from merged HyperLogLog sketches with a standard error of 0.6%.\n\
         num-sources-ipv4: 1\nnum-sources-ipv6: 3\nnum-sources-ipv6-aggregate: 1\n",
    ];
    // Two minutes are far from the whole day.
    let bodies = bodies.map(|body| {
        let (start, counts) = body.split_at(body.find("\nnum-").or(body.find('\n')).unwrap());
        format!("{start}\n# Traffic is stored for only part of this day.{counts}")
    });
    let head =
        "---\nversion: rssac002v5\nservice: a.root-servers.net\nstart-period: 2026-01-01T00:00:00Z\nmetric: ";
    assert_eq!(report.to_yaml(), bodies.map(|body| format!("{head}{body}")).concat());
    assert_eq!(report.documents[2].path(), "2026/01/rcode-volume/a-root-20260101-rcode-volume.yaml");

    let one_server =
        rssac002::report(fixture.db(), &question("server=ns1"), &options).await.unwrap().documents;
    assert!(one_server.iter().all(|document| document.metric != Metric::UniqueSources));
    assert_eq!(
        (one_server[0].measures[0].count, one_server[0].partial, one_server[3].partial),
        (6, true, true)
    );
}

#[tokio::test]
async fn a_service_name_that_is_no_host_name_is_refused() {
    let fixture = Fixture::new().await;
    for name in ["", "a\nmetric: x", "../a"] {
        let options = Options { service_name: name.into(), metric: None };
        let error = rssac002::report(fixture.db(), &question(""), &options).await.unwrap_err();
        assert!(error.to_string().starts_with("service_name: "), "{error}");
    }
}
