//! Answers beside the truth of generated incidents, and beside tshark on real captures.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use catchment_testkit::{Incident, program, shared};
use serde_json::Value;

use crate::trace::read_json;

const FIGURES: [&str; 7] = Incident::FIGURES;

fn is_exact(scenario: &str) {
    let Some(incident) = Incident::generate(scenario) else { return };
    let (counted, expected) = (read_json(&incident.capture, &Incident::ZONES), &incident.expected);

    for key in FIGURES.into_iter().chain(["response_time_sum_us"]) {
        assert_eq!(counted[key], expected[key], "{key}");
    }
    assert_eq!(counted["timed_responses"], expected["responses"]);
    ["clients", "zones"].into_iter().for_each(|list| incident.assert_rows(list, &counted[list]));
    for (asn, row) in expected["networks"].as_object().unwrap() {
        let database = fs::read_to_string(&incident.asn_db).unwrap();
        let lines =
            database.lines().map(|line| Vec::from_iter(line.split(','))).filter(|fields| fields[2] == asn);
        let ranges = Vec::from_iter(
            lines.map(|fields| fields[0].parse::<IpAddr>().unwrap()..=fields[1].parse().unwrap()),
        );
        let is_inside =
            |address: &str| ranges.iter().any(|range| range.contains(&address.parse::<IpAddr>().unwrap()));
        let clients =
            Vec::from_iter(counted["clients"].as_object().unwrap().iter().filter(|pair| is_inside(pair.0)));
        for key in FIGURES {
            assert_eq!(
                row[key],
                clients.iter().map(|(_, client)| client[key].as_u64().unwrap()).sum::<u64>()
            );
        }
    }
}

#[test]
fn random_subdomains_and_a_reflection_at_once_are_counted_exactly() {
    is_exact("both");
}

#[test]
fn late_answers_are_counted_and_timed_exactly() {
    is_exact("slow");
}

#[test]
fn a_silent_server_is_counted_exactly() {
    is_exact("silent");
}

#[test]
#[ignore = "each takes seconds to generate, and has nothing that the others lack"]
fn the_other_incidents_are_counted_exactly() {
    Incident::OTHERS.into_iter().for_each(is_exact);
}

/// The six figures of each client, and the number and the sum of the response times.
fn by_tshark(tshark: &Path, capture: &Path) -> (BTreeMap<String, [u64; 6]>, [u64; 2]) {
    let mut command = Command::new(tshark);
    command.args(["-n", "-2", "-o", "tcp.reassemble_out_of_order:TRUE", "-T", "fields", "-r"]).arg(capture);
    command.args([
        "-Y",
        "dns.flags.response == 1 && (tcp.srcport == 53 || udp.srcport == 53) && !icmp && !icmpv6",
    ]);
    let fields = ["ip.dst", "ipv6.dst", "dns.flags", "dns.length", "udp.length", "dns.time"];
    let output = command.args(fields.into_iter().flat_map(|field| ["-e", field])).output().unwrap();
    let (mut clients, mut times) = (BTreeMap::<_, [u64; 6]>::new(), [0; 2]);
    for line in String::from_utf8(output.stdout).unwrap().lines() {
        let fields = Vec::from_iter(line.split('\t'));
        let values = |at: usize| fields[at].split(',').filter(|value| !value.is_empty());
        let sizes = values(3)
            .map(|len| len.parse().unwrap())
            .chain(values(4).map(|len| len.parse::<u64>().unwrap() - 8));
        for (flags, bytes) in values(2).map(|flags| u64::from_str_radix(&flags[2..], 16).unwrap()).zip(sizes)
        {
            let [nxdomain, servfail, refused] = [3, 2, 5].map(|rcode| u64::from(flags & 0xf == rcode));
            let sums = clients.entry([fields[0], fields[1]].concat()).or_default();
            sums.iter_mut()
                .zip([1, nxdomain, servfail, refused, flags >> 9 & 1, bytes])
                .for_each(|(sum, n)| *sum += n);
        }
        for time_ns in values(5).filter_map(|seconds| seconds.replace('.', "").parse::<u64>().ok()) {
            times = [times[0] + 1, times[1] + time_ns / 1000];
        }
    }
    (clients, times)
}

#[test]
fn answers_over_tcp_agree_with_tshark() {
    let (Some(folder), Some(tshark)) = (shared("captures"), program("tshark")) else { return };
    let names = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let over_tcp =
        |name: &String| ["tcp-", "root-", "ixfr", "ipv6-ext"].iter().any(|start| name.starts_with(start));
    let names = Vec::from_iter(names.filter(|name| !name.ends_with(".json")).filter(over_tcp));
    assert!(names.len() >= 12);
    for name in names {
        let (counted, (expected, times)) =
            (read_json(&folder.join(&name), &[]), by_tshark(&tshark, &folder.join(&name)));
        let number = |value: &Value| value.as_u64().unwrap_or(0);
        let figures = |row: &Value| std::array::from_fn(|at| number(&row[FIGURES[at + 1]]));
        let total = expected.values().fold([0; 6], |sum, row| std::array::from_fn(|at| sum[at] + row[at]));
        assert_eq!(figures(&counted), total, "{name}");
        for (client, row) in counted["clients"].as_object().unwrap() {
            assert_eq!(figures(row), expected.get(client).copied().unwrap_or_default(), "{client} in {name}");
        }
        assert_eq!(
            ["timed_responses", "response_time_sum_us"].map(|key| number(&counted[key])),
            times,
            "{name}"
        );
    }
}
