//! Estimates from samples beside the truth, and the counting under conditions that packets reach only slowly.

use std::collections::{BTreeMap, VecDeque};

use catchment_protocol::window::{Estimate, Sample, Thinner, Transport, ZoneRow};
use catchment_protocol::zone::Zones;

use super::packed::{Entry, Packed};
use super::place::Place;
use super::{ExchangeLimits, Exchanges, Meter, Subjects, Summary, Tally, TallyLimits, ZoneTable};
use crate::config::Settings;
use crate::decode::{Edns, Flags, Message, NS_PER_S, Name, Outcome, Question, Sink, presentation};

const ROOMY: ExchangeLimits = ExchangeLimits { waiting: 60_000, suspects: 1024 };
/// As with the least memory.
const TIGHT: ExchangeLimits = ExchangeLimits { waiting: 6000, suspects: 250 };

pub fn exchanges(tally: TallyLimits, limits: ExchangeLimits, zones: Zones, seed: u64) -> Exchanges {
    let servers = super::Servers::new(&Default::default(), None).into();
    let subjects = Subjects { servers, zones: ZoneTable::new(zones, &Meter::default()).into() };
    Exchanges::new(Box::new(Tally::new(&Settings::default(), tally, subjects, seed)), limits, !seed >> 1)
}

fn sampling(limits: ExchangeLimits, seed: u64) -> Exchanges {
    exchanges(TallyLimits { rows: 100, zone_cells: 1000, samples: 1000 }, limits, Zones::default(), seed)
}

/// A query from a client whose low 16 bits are its port. `name` is in wire form, with two labels.
pub fn message(time_ns: u64, client: u128, name: &[u8], qtype: u16) -> Message<'_> {
    let question = Some(Question { name: Some(Name::new(name, name.len() as u8, 2)), qtype, qclass: 1 });
    let (client_port, transport, flags) = (client as u16, Transport::Udp, Flags(0));
    let (client, ipv6) = (client >> 16, client >> 48 != 0);
    Message {
        time_ns,
        client,
        server: 1,
        ipv6,
        client_port,
        server_port: 53,
        transport,
        id: 0,
        flags,
        len: 50,
        question,
    }
}

pub fn respond(to: &mut Exchanges, query: Message<'_>, rcode: u16) {
    to.response(
        &Message { flags: Flags(0x8000 | rcode), ..query },
        Outcome { rcode, is_referral: false, bytes: &[] },
    );
}

/// Folding overshoots. This keeps all but a hundredth of the rows that fit, and puts the others into `*`.
pub fn fill_to_the_brim(summary: &mut Summary, bytes: usize) {
    let all = std::sync::Arc::clone(&summary.rows);
    summary.fold_zones_to(bytes);
    let first = |count: usize| {
        let rest = all.iter().skip(count).map(|row| Entry { place: Place::OVERFLOW, ..row });
        Packed::of(all.iter().take(count).chain(rest), all.meter())
    };
    let (mut fitting, mut too_many) = (0, all.rows() + 1);
    while too_many - fitting > fitting / 100 + 1 {
        let middle = fitting.midpoint(too_many);
        *if summary.has_room_for(&first(middle), bytes) { &mut fitting } else { &mut too_many } = middle;
    }
    summary.rows = first(fitting).into();
}

fn finish(mut exchanges: Exchanges) -> Summary {
    exchanges.finish();
    exchanges.tally.take(&Meter::default())
}

const NAME: &[u8] = b"\x08a-domain\x07example";

/// A type, a code or none for unanswered, or both.
type Group = (Option<u16>, Option<Option<u16>>);

fn groups(qtype: u16, rcode: Option<u16>) -> [Group; 4] {
    [(None, None), (Some(qtype), None), (None, Some(rcode)), (Some(qtype), Some(rcode))]
}

/// A server's minute, or its first seconds. Type N is twice as common as the next, but each server has its
/// own commonest. In a flood, half the queries have one client, port and id, and most get no response.
fn serve(
    random: &mut fastrand::Rng,
    queries: u64,
    is_flood: bool,
    truth: &mut BTreeMap<Group, u64>,
) -> Vec<Sample> {
    let mut exchanges = sampling(if is_flood { TIGHT } else { ROOMY }, random.u64(..));
    let (mut late, mut advanced_ns, first_type) =
        (VecDeque::<(Message<'_>, u16)>::new(), 0, random.u16(..12));
    for n in 0..queries {
        let time_ns = n * if is_flood { 15 } else { 60 } * NS_PER_S / queries;
        if time_ns > advanced_ns + NS_PER_S / 16 {
            advanced_ns = time_ns;
            exchanges.advance(time_ns);
        }
        while let Some((query, rcode)) = late.pop_front_if(|(query, _)| query.time_ns <= time_ns) {
            respond(&mut exchanges, query, rcode);
        }
        let (is_forged, qtype) =
            (is_flood && random.bool(), (first_type + random.u32(..).trailing_zeros() as u16) % 12);
        let (client, qtype) = if is_forged { (7, 255) } else { (random.u128(..1 << 40), qtype) };
        let rcode = match random.u32(..1000) {
            0..2 => Some(2),
            2..20 => None,
            20..700 if is_flood => None,
            900.. => Some(3),
            _ => Some(0),
        };
        groups(qtype, rcode).into_iter().for_each(|group| *truth.entry(group).or_default() += 1);
        let query = message(time_ns, client, NAME, qtype);
        exchanges.query(&query, Edns::default());
        match rcode {
            Some(rcode) if !is_forged && random.u32(..10) == 0 => {
                late.push_back((Message { time_ns: time_ns + NS_PER_S, ..query }, rcode));
            }
            Some(rcode) => respond(&mut exchanges, query, rcode),
            None => {}
        }
    }
    late.into_iter().for_each(|(query, rcode)| respond(&mut exchanges, query, rcode));
    finish(exchanges).samples.unwrap()
}

/// Over 100 seeds, checks the estimates from the samples of these servers, thinned to `most`.
fn check_estimates(servers: &[(u64, bool)], most: usize) {
    let (mut judged, mut within, mut sums) = (0, 0, BTreeMap::<Group, [f64; 2]>::new());
    for seed in 0..100 {
        let (mut random, mut truth) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
        let mut samples = Vec::from_iter(
            servers.iter().flat_map(|&(n, is_flood)| serve(&mut random, n, is_flood, &mut truth)),
        );
        Thinner::new(random.u64(..)).thin(&mut samples, most);
        let (mut estimates, mut heaviest) = (BTreeMap::<Group, Estimate>::new(), BTreeMap::<_, u64>::new());
        for sample in &samples {
            for group in groups(sample.qtype, sample.response.map(|response| response.rcode)) {
                estimates.entry(group).or_default().add(sample.weight, 0);
                heaviest
                    .entry(group.1)
                    .and_modify(|most| *most = sample.weight.max(*most))
                    .or_insert(sample.weight);
            }
        }
        for (group, estimate) in estimates {
            let (error, standard) =
                (estimate.queries as f64 - truth[&group] as f64, estimate.standard_error(heaviest[&group.1]));
            if estimate.samples >= 30 {
                (judged, within) = (judged + 1, within + u32::from(error.abs() <= 2.0 * standard));
            }
            if group.0.is_none() {
                let [errors, variances] = sums.entry(group).or_default();
                (*errors, *variances) = (*errors + error, *variances + estimate.variance);
            }
        }
    }
    println!("{within} of {judged} estimates are within two standard errors");
    assert!(judged > 500 && within * 10 >= judged * 9, "{within} of {judged}");
    for (group, [errors, variances]) in sums {
        assert!(
            errors.abs() <= 4.5 * variances.sqrt(),
            "{group:?} is biased: {errors} beside {}",
            variances.sqrt()
        );
    }
}

#[test]
fn estimates_of_one_server_are_unbiased_and_mostly_within_two_standard_errors() {
    check_estimates(&[(10_000, false)], 1000);
}

#[test]
fn so_are_estimates_merged_over_servers_of_very_unequal_load_and_thinned_again() {
    check_estimates(&[(60, false), (900, false), (60_000, false)], usize::MAX);
    check_estimates(&[(900, false), (20_000, false)], 600);
}

#[test]
fn so_are_estimates_in_a_flood_that_overfills_the_tables() {
    check_estimates(&[(60_000, true), (900, false)], usize::MAX);
}

#[test]
fn a_query_that_lost_its_place_and_is_answered_is_never_called_unanswered() {
    let mut exchanges = sampling(TIGHT, 1);
    (0..50_000).for_each(|client| exchanges.query(&message(0, client, NAME, 1), Edns::default()));
    (0..50_000).for_each(|client| respond(&mut exchanges, message(NS_PER_S, client, NAME, 1), 0));
    let samples = finish(exchanges).samples.unwrap();
    assert!(samples.len() == 1000 && samples.iter().all(|sample| sample.response.is_some()));
}

fn zone_sum(summary: &Summary) -> ZoneRow {
    let mut sum = ZoneRow::default();
    summary.zones.iter().flat_map(|zones| zones.rows()).for_each(|row| sum.merge(&row));
    sum
}

#[test]
fn a_response_that_is_read_before_its_query_is_matched_when_disorder_is_expected() {
    let mut exchanges = sampling(ROOMY, 1);
    exchanges.expect_disorder();
    (0..900).for_each(|client| respond(&mut exchanges, message(7000, client, NAME, 1), 3));
    (0..900).for_each(|client| exchanges.query(&message(2000, client, NAME, 1), Edns::default()));
    let summary = finish(exchanges);
    assert_eq!((zone_sum(&summary).times.timed, zone_sum(&summary).times.sum_us), (900, 4500));
    let codes =
        summary.samples.unwrap().into_iter().map(|sample| sample.response.map(|response| response.rcode));
    assert_eq!(Vec::from_iter(codes), [Some(3); 900]);
}

#[test]
fn totals_hold_even_when_no_zone_is_left_to_fold() {
    let tally = TallyLimits { rows: 100, zone_cells: 20, samples: 0 };
    let mut exchanges = exchanges(tally, ROOMY, Zones::parse(["example"]).unwrap(), 1);
    for n in 0..1000 {
        let query = message(0, n.into(), if n % 2 == 0 { NAME } else { b"\x01a\x04test" }, n % 200);
        exchanges.query(&query, Edns::default());
        respond(&mut exchanges, Message { time_ns: u64::from(n) << 16, ..query }, n % 16);
    }
    let summary = finish(exchanges);
    let sum = zone_sum(&summary);
    assert_eq!((sum.queries, sum.response_bytes, &sum.rcodes), (1000, 50_000, &summary.stats.rcodes));
    assert!(
        summary.zones.unwrap().rows().all(|row| row.times.timed <= row.responses.min(row.times.responses()))
    );
}

#[test]
fn the_table_of_zones_follows_the_rule_of_the_protocol() {
    const LABELS: [&str; 7] = ["a", "B", "co", "example", "A-Label-Longer-Than-16-Bytes", "a.co", "\x01a"];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut labels = |choice: usize, most: usize| {
            Vec::from_iter((0..random.usize(..=most)).map(|_| LABELS[random.usize(..choice)]))
        };
        let zones = Zones::parse(Vec::from_iter((0..6).map(|_| labels(5, 3).join(".") + "."))).unwrap();
        let table = ZoneTable::new(zones.clone(), &Meter::default());
        for labels in (0..50).map(|_| labels(7, 5)) {
            let wire = Vec::from_iter(
                labels.iter().flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())),
            );
            let name = Name::new(&wire, wire.len() as u8, labels.len() as u8);
            let (placed, text) = (table.place(&name, 2), presentation(&wire));
            assert_eq!(
                (table.name(placed.zone), &*presentation(name.suffix(placed.domain_len))),
                zones.place(&text, 2)
            );
        }
    }
}
