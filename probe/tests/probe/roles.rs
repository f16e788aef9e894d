//! Real servers in each role. The probe is always on 10.0.0.1, and its neighbour is 10.0.0.2.

use catchment_protocol::window::{Source, Window};
use catchment_testkit::{Process, in_network_namespace, wait_until};

use crate::lab::{Host, finish, have, zone};

const PROGRAMS: [&str; 3] = ["knotd", "kdig", "nsenter"];
/// Patient enough that no query is sent twice on a busy machine.
const DIG: &str = "kdig +retry=0 +timeout=60";

fn in_lab(more_programs: &[&str], test: impl FnOnce(&Host, &Host)) {
    if have(&PROGRAMS) && have(more_programs) {
        in_network_namespace(|| {
            let host = Host::here();
            test(&host, &host.neighbour());
        });
    }
}

fn clients(window: &Window) -> Vec<String> {
    let mut sources = Vec::from_iter(window.rows.iter().map(|row| row.source));
    sources.dedup();
    sources.iter().map(Source::to_string).collect()
}

#[test]
fn an_authoritative_server_has_answers_referrals_and_nxdomain() {
    in_lab(&[], |host, far| {
        let records = zone("example.", 1, "ns A 10.0.0.1\nchild NS ns.example.net.\n");
        let _knot = host.knot("10.0.0.1@53, fd00::1@53", "example", Some(&records), "");
        let (probe, mut reader) = host.probe("interface = 'near'\n[anycast.a]\nipv6 = 'fd00::1'");
        for question in
            ["@10.0.0.1 ns.example", "@10.0.0.1 www.child.example", "@fd00::1 +tcp +dnssec no.example"]
        {
            far.run(&format!("{DIG} {question}"));
        }
        finish(probe, &mut reader);
        let sum = reader.sum();
        let (stats, kinds) = (&sum.stats, sum.stats.kinds);
        assert_eq!((stats.queries.udp4, stats.queries.tcp6, kinds.dnssec_ok_queries), (2, 1, 1));
        assert_eq!((kinds.authoritative_responses, kinds.referral_responses, stats.rcodes[&3]), (2, 1, 1));
        assert_eq!(clients(&sum), ["10.0.0.2", "fd00::2"]);
        assert_eq!(
            (&*sum.anycasts[usize::from(sum.rows[1].anycast)], sum.rows[1].counts.rtt.samples),
            ("a6", 1)
        );
    });
}

/// Brings up a primary and a secondary, and changes the zone once.
fn transfer_twice(primary: &Host, secondary: &Host, [primary_address, secondary_address]: [&str; 2]) {
    let peer = |address, action, zone_settings| {
        format!(
            "remote:\n  - id: peer\n    address: {address}\nacl:\n  - id: peer\n    address: {address}\n    \
             action: {action}\n---\n    acl: peer\n{zone_settings}"
        )
    };
    let records = |serial| zone("example.", serial, &format!("ns A 10.0.0.9\nv TXT {serial}\n"));
    let settings = peer(secondary_address, "transfer", "    notify: peer\n    zonefile-load: difference\n");
    let first = primary.knot(&format!("{primary_address}@53"), "example", Some(&records(1)), &settings);
    let settings = peer(primary_address, "notify", "    master: peer\n");
    let second = secondary.knot(&format!("{secondary_address}@53"), "example", None, &settings);
    second.wait_for_line("serial none -> 1");
    primary.write("knot-example/zone", records(2));
    primary.run("knotc -c knot-example/knot.conf zone-reload example");
    second.wait_for_line("serial 1 -> 2");
    first.wait_for_line("IXFR, outgoing");
}

#[test]
fn a_primary_has_its_secondary_as_a_client_and_notifies_as_outgoing() {
    in_lab(&["knotc"], |host, far| {
        let (probe, mut reader) = host.probe("interface = 'near'");
        transfer_twice(host, far, ["10.0.0.1", "10.0.0.2"]);
        finish(probe, &mut reader);
        let sum = reader.sum();
        assert_eq!(
            (sum.stats.qtypes[&252], sum.stats.qtypes[&251], sum.stats.kinds.transfer_queries),
            (1, 1, 2)
        );
        assert!(sum.stats.kinds.outgoing_queries >= 1 && !sum.stats.opcodes.contains_key(&4));
        assert_eq!(clients(&sum), ["10.0.0.2"]);
    });
}

#[test]
fn a_secondary_has_notifies_as_client_traffic_and_its_transfers_as_outgoing() {
    in_lab(&["knotc"], |host, far| {
        let (probe, mut reader) = host.probe("interface = 'near'");
        transfer_twice(far, host, ["10.0.0.2", "10.0.0.1"]);
        finish(probe, &mut reader);
        let sum = reader.sum();
        assert_eq!((sum.stats.kinds.outgoing_transfer_queries, sum.stats.kinds.transfer_queries), (2, 0));
        assert_eq!(Vec::from_iter(sum.stats.opcodes.keys()), [&4]);
        assert_eq!(clients(&sum), ["10.0.0.2"]);
    });
}

#[test]
fn a_forwarder_has_cached_and_blocked_names_as_client_traffic_and_one_query_upstream() {
    in_lab(&["dnsmasq"], |host, far| {
        let _upstream = far.knot("10.0.0.2@53", "example", Some(&zone("example.", 1, "ns A 10.0.0.2\n")), "");
        let options =
            "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --server=10.0.0.2 --address=/ads.test/";
        let dnsmasq = Process::spawn(&mut host.command(&format!("dnsmasq {options}")));
        dnsmasq.wait_for_line("using nameserver");
        let (probe, mut reader) = host.probe("interface = 'near'");
        for name in ["ns.example", "ns.example", "x.ads.test"] {
            far.run(&format!("{DIG} @10.0.0.1 {name}"));
        }
        finish(probe, &mut reader);
        let sum = reader.sum();
        assert_eq!((sum.stats.queries.total(), sum.stats.rcodes[&0], sum.stats.rcodes[&3]), (3, 2, 1));
        assert_eq!((sum.stats.kinds.outgoing_queries, sum.stats.kinds.outgoing_responses), (1, 1));
        assert_eq!(clients(&sum), ["10.0.0.2"]);
    });
}

#[test]
fn a_resolver_has_its_walk_from_the_root_as_outgoing_and_no_referrals_of_its_own() {
    in_lab(&["unbound"], |host, far| {
        far.run("ip address add 10.0.0.3/24 dev near");
        let root = zone(".", 1, "ns A 10.0.0.2\nexample NS ns.example\nns.example A 10.0.0.3\n");
        let _root = far.knot("10.0.0.2@53", ".", Some(&root), "");
        let records = zone("example.", 1, "ns A 10.0.0.3\nwww A 192.0.2.1\n");
        let _tld = far.knot("10.0.0.3@53", "example", Some(&records), "");
        host.write("hints", ". NS ns.\nns. A 10.0.0.2\n");
        let settings = format!(
            "server:\ninterface: 10.0.0.1\naccess-control: 10.0.0.0/24 allow\nroot-hints: hints\ndo-ip6: no\n\
             module-config: iterator\nusername: \"\"\nchroot: \"\"\npidfile: \"\"\nuse-syslog: no\n\
             unknown-server-time-limit: 10000\ndirectory: {:?}\n",
            host.folder.path()
        );
        host.write("unbound.conf", settings);
        let unbound = Process::spawn(&mut host.command("unbound -d -c unbound.conf"));
        wait_until("unbound starts", || unbound.output().contains("start of service").then_some(()));
        let (probe, mut reader) = host.probe("interface = 'near'");
        assert!(far.run(&format!("{DIG} @10.0.0.1 www.example")).contains("192.0.2.1"));
        for question in ["no.example", "www.example TXT"] {
            far.run(&format!("{DIG} @10.0.0.1 {question}"));
        }
        finish(probe, &mut reader);
        let sum = reader.sum();
        let kinds = sum.stats.kinds;
        assert_eq!((sum.stats.queries.total(), sum.stats.rcodes[&0], sum.stats.rcodes[&3]), (3, 2, 1));
        assert_eq!((kinds.referral_responses, kinds.authoritative_responses), (0, 0));
        assert!(kinds.outgoing_queries >= 5 && kinds.outgoing_responses >= 5, "{kinds:?}");
        assert_eq!(clients(&sum), ["10.0.0.2"]);
    });
}
