use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use catchment_protocol::window::{Counts, Rtt, Source};
use rand::{Rng, SeedableRng};
use serde_json::Value;

use super::*;
use crate::enrich::Country;
use crate::export::ClusterSettings;
use crate::export::indices::template;
use crate::model::{Fact, Key, Summary, Sums};

const A4: u16 = 1;
const B4: u16 = 2;
const A6: u16 = 3;

fn fact(source: Source, anycast: u16, queries: u64) -> Fact {
    let key = Key { client: source.into(), anycast, ..Key::default() };
    Fact { key, sums: Sums { counts: Counts { queries, ..Counts::default() }, ..Sums::default() } }
}

fn part(mut facts: Vec<Fact>, max_documents: usize) -> Part {
    facts.sort_by_key(|fact| fact.key);
    let summary = Summary {
        sequence: 7,
        start: 1_775_064_720,
        interval_s: 60,
        location: "São \"Paulo\"".into(),
        server: "probe01".into(),
        anycasts: [(A4, "a4"), (B4, "b4"), (A6, "a6")].map(|(id, label)| (id, label.into())).into(),
        max_documents,
        ..Summary::default()
    };
    Part { summary, facts, as_names: [(4_200_000_000, "Back\\slash\n".into())].into() }
}

fn parsed(part: &Part) -> Vec<Value> {
    of_part(part).documents.iter().map(|document| serde_json::from_slice(&document.json).unwrap()).collect()
}

/// One client at two anycasts, a prefix and an overflow row.
fn sample() -> Part {
    let client = "192.0.2.7".parse().unwrap();
    let mut facts = vec![fact(client, A4, 10), fact(client, B4, 3)];
    for fact in &mut facts {
        (fact.key.asn, fact.key.country) = (4_200_000_000, Country::from_code("BR").unwrap().to_bits());
    }
    let rtt = Rtt { samples: 2, sum_us: 48_005, min_us: 16_005, max_us: 32_000 };
    facts[0].sums = Sums {
        counts: Counts { queries: 10, tcp_queries: 2, rtt },
        covered_queries: 10,
        weighted_us: 240_020,
    };
    facts.extend([fact("2001:db8::/48".parse().unwrap(), A6, 5), fact(Source::Overflow, A6, 1 << 39)]);
    part(facts, 100)
}

#[test]
fn a_client_is_one_document_whatever_it_asked() {
    let expected = json!({
        "timestamp": "2026-04-01T17:32:00Z", "interval_s": 60, "location": "São \"Paulo\"", "dns": "probe01",
        "row_kind": "client", "ip_address": "192.0.2.7", "ip_version": 4,
        "as_number": 4_200_000_000u32, "as_name": "Back\\slash\n",
        "country": "BR", "subregion": "South America", "region": "Americas",
        "queries": 13, "tcp_queries": 2, "anycast": ["a4", "b4"], "anycast_a4": 10, "anycast_b4": 3,
        "RTT_queries": 2, "RTT_sum": 48.005, "RTT_min": 16.005, "RTT_max": 32.0, "RTT_avg": 24.0025,
        "RTT_weighted_sum": 240.02, "RTT_weighted_queries": 10,
    });
    assert_eq!(parsed(&sample())[2], expected);
}

#[test]
fn rows_without_a_client_have_a_kind_and_no_address() {
    let documents = parsed(&sample());
    let fields = ["row_kind", "prefix", "ip_address", "as_number", "ip_version", "queries", "RTT_sum"];
    let shown = |at: usize| json!(fields.map(|field| &documents[at][field]));
    assert_eq!(shown(1), json!(["overflow", null, null, -1, 6, 1u64 << 39, null]));
    assert_eq!(shown(3), json!(["prefix", "2001:db8::/48", null, -1, 6, 5, null]));
}

/// Other ids would make a later release count a part twice.
#[test]
fn ids_never_change() {
    let ids: Vec<_> = of_part(&sample()).documents.into_iter().map(|document| document.id).collect();
    assert_eq!(ids, ["", "AAAA", "AAAB", "AAAC"].map(|row| format!("d0Tq11Mg4u7_N3Pt{row}")));
}

#[test]
fn every_field_has_a_mapping() {
    let mut part = sample();
    part.summary.stats.qtypes = (0..300).map(|code| (code, 1)).collect();
    part.summary.stats.rcodes = (0..16).map(|code| (code, 1)).collect();
    let settings = ClusterSettings::default();
    for (document, json) in render_part(&part, &PartAnswers::default()).documents.iter().zip(parsed(&part)) {
        let template = template(&settings.prefix().unwrap(), document.kind, &settings);
        let mapped = &template["template"]["mappings"]["properties"];
        for (field, value) in
            json.as_object().unwrap().iter().filter(|(field, _)| !field.starts_with("anycast_"))
        {
            assert!(mapped[field].is_object(), "{field}");
            for inner in value.as_object().into_iter().flat_map(|group| group.keys()) {
                assert_eq!(mapped[field]["properties"][inner]["type"], "long", "{field}.{inner}");
            }
        }
    }
    assert_eq!(parsed(&part)[0]["qtypes"]["other"], 300 - QUERY_TYPES.len());
}

fn flood(seed: u64, asns: u32) -> Vec<Fact> {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let forged = (0..1_000u32).map(|number| {
        let mut fact = match random.random_range(0..3) {
            0 => fact(Source::Client(Ipv6Addr::from_bits(number.into()).into()), A6, 1),
            anycast => {
                fact(Source::Client(Ipv4Addr::from_bits(number).into()), anycast, random.random_range(1..4))
            }
        };
        fact.key.asn = random.random_range(1..=asns);
        fact.key.country =
            u16::from_be_bytes([b'A' + (fact.key.asn % 26) as u8, b'A' + (fact.key.asn % 5) as u8]);
        fact
    });
    forged.chain([fact("192.0.2.7".parse().unwrap(), A4, 900)]).collect()
}

fn sums_by(documents: &[Value], group: &str, field: &str) -> BTreeMap<String, u64> {
    let mut sums = BTreeMap::new();
    for document in &documents[1..] {
        *sums.entry(document[group].to_string()).or_default() += document[field].as_u64().unwrap_or(0);
    }
    sums
}

#[test]
fn a_flood_stays_under_the_cap_and_its_sums_stay_true() {
    for (seed, asns, cap) in
        [(1, 5, 10), (2, 5, 100), (3, 900, 10), (4, 900, 11), (5, 900, 100), (6, 900, 1_000)]
    {
        let [whole, folded] = [usize::MAX, cap].map(|cap| parsed(&part(flood(seed, asns), cap)));
        assert!(
            (cap / 2..=cap).contains(&(folded.len() - 1)),
            "{} documents for a cap of {cap}",
            folded.len()
        );
        for field in ["queries", "anycast_a4", "anycast_b4", "anycast_a6"] {
            assert_eq!(sums_by(&folded, "ip_version", field), sums_by(&whole, "ip_version", field));
        }
        let by_client = sums_by(&folded, "ip_address", "queries");
        assert_eq!(by_client["\"192.0.2.7\""], 900);
        assert_eq!(folded[0]["export_folded_queries"], by_client["null"]);
    }
}

#[test]
fn folded_clients_keep_their_asn_and_country_while_there_is_room() {
    let [whole, folded] = [usize::MAX, 100].map(|cap| parsed(&part(flood(1, 20), cap)));
    for group in ["as_number", "country"] {
        assert_eq!(sums_by(&folded, group, "queries"), sums_by(&whole, group, "queries"));
    }
}

#[test]
fn another_cap_gives_another_digest() {
    let digests = [100, 100, 200].map(|cap| of_part(&part(flood(1, 20), cap)).digest);
    assert_eq!(BTreeSet::from(digests).len(), 2);
}
