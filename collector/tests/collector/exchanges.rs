//! Building windows whose rows, zones and samples agree.

use std::collections::BTreeMap;

use catchment_protocol::window::{
    AnswerCounts, AnsweredWindow, Answers, Counts, Row, Sample, SampledResponse, Source, ZoneRow,
};
use catchment_protocol::zone::{OTHER, Zones};

use crate::harness::window;

/// `count` equal exchanges over UDP, with the anycast `a`, of a probe that has the zones `example` and
/// `co.example`. A response has 100 bytes and takes 80 µs.
pub fn exchange(client: &str, name: &str, qtype: u16, rcode: Option<u16>, count: u64) -> Sample {
    static ZONES: std::sync::LazyLock<Zones> =
        std::sync::LazyLock::new(|| Zones::parse(["example", "co.example"]).unwrap());
    let (zone, domain) = ZONES.place(name, 2);
    let labels = |name: &str| name.matches('.').count() as u8;
    let mut sample = Sample::new(0, client.parse().unwrap());
    (sample.weight, sample.anycast) = (count, client.contains(':').into());
    (sample.name, sample.qtype, sample.qclass, sample.query.bytes) = (name.into(), qtype, 1, 40);
    (sample.zone_labels, sample.domain_labels) = ((zone != OTHER).then(|| labels(zone)), labels(domain));
    sample.response = rcode.map(|rcode| {
        let mut response = SampledResponse::default();
        (response.flags, response.bytes, response.rcode, response.time_us) =
            (0x8400 | rcode & 15, 100, rcode, 80);
        response
    });
    sample
}

/// A whole minute of these exchanges, each of which is a sample too. Their times count from its start.
pub fn answered(start: i64, exchanges: &[Sample]) -> AnsweredWindow {
    let (mut window, mut answers) = (window(start).0, Answers::default());
    window.anycasts = vec!["a4".into(), "a6".into()];
    let mut clients = BTreeMap::<(Source, u16), (Counts, AnswerCounts)>::new();
    let mut zones = BTreeMap::<_, ZoneRow>::new();
    for exchange in exchanges {
        let Sample { weight: count, anycast, transport, .. } = *exchange;
        let (counts, figures) = clients.entry((exchange.client, anycast)).or_default();
        let zone = zones.entry((exchange.zone(), anycast, transport)).or_default();
        let stats = &mut window.stats;
        let [queries, responses] =
            [&mut stats.queries, &mut stats.responses].map(|all| match (transport.is_tcp(), anycast) {
                (false, 0) => &mut all.udp4,
                (false, _) => &mut all.udp6,
                (true, 0) => &mut all.tcp4,
                (true, _) => &mut all.tcp6,
            });
        counts.tcp_queries += count * u64::from(transport.is_tcp());
        let of_type = zone.qtypes.entry(exchange.qtype.into()).or_default();
        let in_all = stats.qtypes.entry(exchange.qtype.into()).or_default();
        [queries, &mut counts.queries, &mut zone.queries, of_type, in_all]
            .into_iter()
            .for_each(|sum| *sum += count);
        let Some(response) = exchange.response else { continue };
        let (rcode, bytes) = (u32::from(response.rcode & 15), u64::from(response.bytes));
        let [nxdomain, servfail, refused] = [3, 2, 5].map(|own| u64::from(rcode == own));
        let of_one = [1, nxdomain, servfail, refused, response.is_truncated().into(), bytes];
        figures.merge(&of_one.map(|figure| figure * count).into());
        let shift = (response.time_us | 4).ilog2() - 2;
        let bucket = zone.times.buckets.entry(response.time_us >> shift << shift).or_default();
        let (of_code, in_all) =
            (zone.rcodes.entry(rcode).or_default(), stats.rcodes.entry(rcode).or_default());
        let sums = [responses, &mut zone.responses, &mut zone.times.timed, bucket, of_code, in_all];
        sums.into_iter().for_each(|sum| *sum += count);
        zone.response_bytes += bytes * count;
        zone.times.sum_us += u64::from(response.time_us) * count;
    }
    window.distinct_clients = clients.len() as u64;
    for ((source, anycast), (counts, figures)) in clients {
        window.rows.push(Row { source, anycast, counts });
        answers.rows.push(figures);
    }
    for ((zone, anycast, transport), mut row) in zones {
        (row.zone, row.anycast, row.transport) = (zone.into(), anycast, transport);
        answers.zones.push(row);
    }
    let samples = answers.samples.insert(exchanges.into());
    samples.iter_mut().for_each(|sample| sample.time_us += start as u64 * 1_000_000);
    AnsweredWindow::new(window, Some(answers))
}
