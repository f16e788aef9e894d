//! All that one capture thread counts until it hands over: plain arrays that a packet only adds to.

use std::sync::Arc;

use catchment_protocol::window::{
    Counts, Health, Histogram, Kinds, LAST_QUERY_SIZE_BUCKET, LAST_RESPONSE_SIZE_BUCKET, Rtt,
    SIZE_BUCKET_BYTES, Sketch, Stats, Transports,
};

use super::clients::Clients;
use super::names::{NAMES_BYTES, Names};
use super::place::HostBits;
use super::{Meter, Servers, Summary};
use crate::config::Settings;
use crate::decode::dns::Message;
use crate::decode::{Cut, Flow, Path, Sink};

const QTYPES: usize = 1 << 16;
const EXTENDED_RCODES: usize = 1 << 12;
const QUERY_SIZES: usize = (LAST_QUERY_SIZE_BUCKET / SIZE_BUCKET_BYTES) as usize + 1;
const RESPONSE_SIZES: usize = (LAST_RESPONSE_SIZE_BUCKET / SIZE_BUCKET_BYTES) as usize + 1;
/// Four buckets for each power of two, up to 2^24 microseconds.
const RTT_BUCKETS: usize = 4 * 24;
/// What a tally takes whatever the size of its tables.
pub const TALLY_FIXED_BYTES: usize =
    8 * (QTYPES + EXTENDED_RCODES) + NAMES_BYTES + 3 * Sketch::BYTES + (32 << 10);
const IXFR: u16 = 251;
const AXFR: u16 = 252;

/// Lists by transport have UDP first, and those by IP version IPv4.
#[derive(Clone)]
struct Figures {
    queries: [[u64; 2]; 2],
    responses: [[u64; 2]; 2],
    kinds: Kinds,
    health: Health,
    foreign_messages: u64,
    opcodes: [u64; 16],
    rcodes: [u64; 16],
    query_sizes: [[u64; QUERY_SIZES]; 2],
    response_sizes: [[u64; RESPONSE_SIZES]; 2],
    rtts: [u64; RTT_BUCKETS],
}

impl Figures {
    fn new() -> Self {
        Self {
            queries: [[0; 2]; 2],
            responses: [[0; 2]; 2],
            kinds: Kinds::default(),
            health: Health::default(),
            foreign_messages: 0,
            opcodes: [0; 16],
            rcodes: [0; 16],
            query_sizes: [[0; QUERY_SIZES]; 2],
            response_sizes: [[0; RESPONSE_SIZES]; 2],
            rtts: [0; RTT_BUCKETS],
        }
    }
}

pub struct Tally {
    /// May change only while the tally is empty, or to another with the same labels.
    pub servers: Arc<Servers>,
    figures: Figures,
    qtypes: Box<[u64; QTYPES]>,
    extended_rcodes: Vec<u64>,
    names: Names,
    clients: Clients,
}

fn histogram(counts: &[u64], key: impl Fn(u32) -> u32) -> Histogram {
    counts.iter().zip(0..).filter(|(count, _)| **count > 0).map(|(&count, at)| (key(at), count)).collect()
}

/// Writes only where a count was, so that pages never counted in stay untouched.
fn take_histogram(counts: &mut [u64]) -> Histogram {
    const UNUSED: [u64; 256] = [0; 256];
    let mut taken = Histogram::new();
    for (first, chunk) in (0..).step_by(UNUSED.len()).zip(counts.chunks_mut(UNUSED.len())) {
        if chunk != UNUSED {
            taken.extend(histogram(chunk, |at| first + at));
            chunk.fill(0);
        }
    }
    taken
}

fn rtt_bucket(rtt_us: u32) -> usize {
    let shift = (rtt_us | 4).ilog2() - 2;
    (4 * shift + (rtt_us >> shift)) as usize
}

fn rtt_bucket_start_us(bucket: u32) -> u32 {
    if bucket < 8 { bucket } else { (4 + bucket % 4) << (bucket / 4 - 1) }
}

impl Tally {
    pub fn new(settings: &Settings, rows: usize, servers: Arc<Servers>) -> Self {
        Self {
            servers,
            figures: Figures::new(),
            qtypes: vec![0; QTYPES].try_into().expect("the length is that of the array"),
            extended_rcodes: vec![0; EXTENDED_RCODES],
            names: Names::new(settings.name_depth),
            clients: Clients::new(rows, HostBits::beyond((settings.truncate_ipv4, settings.truncate_ipv6))),
        }
    }

    pub fn is_nearly_full(&self) -> bool {
        self.clients.is_nearly_full()
    }

    /// Messages that were neither to nor from this server.
    pub fn foreign_messages(&self) -> u64 {
        self.figures.foreign_messages
    }

    #[inline(always)]
    fn query(&mut self, path: &Path, tcp: bool, message: Message<'_>, len: usize) {
        let (figures, question) = (&mut self.figures, message.question());
        let is_transfer = question.as_ref().is_some_and(|question| matches!(question.qtype, IXFR | AXFR));
        let Some(label) = self.servers.label(path.destination, path.ipv6) else {
            let is_outgoing = self.servers.is_server(path.source, path.ipv6);
            figures.kinds.outgoing_queries += u64::from(is_outgoing);
            figures.kinds.outgoing_transfer_queries += u64::from(is_outgoing && is_transfer);
            figures.foreign_messages += u64::from(!is_outgoing);
            return;
        };
        figures.queries[usize::from(tcp)][usize::from(path.ipv6)] += 1;
        figures.opcodes[usize::from(message.opcode())] += 1;
        figures.query_sizes[usize::from(tcp)][(len / SIZE_BUCKET_BYTES as usize).min(QUERY_SIZES - 1)] += 1;
        figures.kinds.transfer_queries += u64::from(is_transfer);
        if let Some(edns) = message.query_edns(question.as_ref()) {
            figures.kinds.edns_queries += 1;
            figures.kinds.dnssec_ok_queries += u64::from(edns.dnssec_ok);
        }
        if let Some(question) = question {
            self.qtypes[usize::from(question.qtype)] += 1;
            if let Some((bytes, len)) = question.name {
                self.names.add(bytes, len, question.labels);
            }
        }
        if tcp {
            self.clients.add(path.source, label, &Counts { queries: 1, tcp_queries: 1, ..Counts::default() });
        } else {
            self.clients.add_udp_query(path.source, label);
        }
    }

    #[inline(always)]
    fn response(&mut self, path: &Path, tcp: bool, message: Message<'_>, len: usize) {
        let figures = &mut self.figures;
        if !self.servers.is_server(path.source, path.ipv6) {
            let is_ours = self.servers.is_server(path.destination, path.ipv6);
            figures.kinds.outgoing_responses += u64::from(is_ours);
            figures.foreign_messages += u64::from(!is_ours);
            return;
        }
        figures.responses[usize::from(tcp)][usize::from(path.ipv6)] += 1;
        figures.rcodes[usize::from(message.rcode())] += 1;
        figures.response_sizes[usize::from(tcp)]
            [(len / SIZE_BUCKET_BYTES as usize).min(RESPONSE_SIZES - 1)] += 1;
        figures.kinds.truncated_responses += u64::from(message.is_truncated());
        figures.kinds.authoritative_responses += u64::from(message.is_authoritative());
        match message.extended_rcode() {
            0 => figures.kinds.referral_responses += u64::from(message.is_referral()),
            upper => self.extended_rcodes[usize::from(upper) << 4 | usize::from(message.rcode())] += 1,
        }
    }

    /// Empties the tally, and gives what it held.
    pub fn take(&mut self, meter: &Meter) -> Summary {
        let mut figures = std::mem::replace(&mut self.figures, Figures::new());
        let (rows, folded_clients, folded_queries) = self.clients.take(meter);
        figures.health.table_folded_queries = folded_queries;
        let transports = |[[udp4, udp6], [tcp4, tcp6]]: [[u64; 2]; 2]| Transports { udp4, udp6, tcp4, tcp6 };
        let sizes = |counts: &[u64]| histogram(counts, |bucket| bucket * SIZE_BUCKET_BYTES);
        let stats = Stats {
            queries: transports(figures.queries),
            responses: transports(figures.responses),
            kinds: figures.kinds,
            health: figures.health,
            qtypes: take_histogram(&mut self.qtypes[..]),
            opcodes: histogram(&figures.opcodes, |code| code),
            rcodes: histogram(&figures.rcodes, |code| code),
            extended_rcodes: take_histogram(&mut self.extended_rcodes),
            udp_query_sizes: sizes(&figures.query_sizes[0]),
            tcp_query_sizes: sizes(&figures.query_sizes[1]),
            udp_response_sizes: sizes(&figures.response_sizes[0]),
            tcp_response_sizes: sizes(&figures.response_sizes[1]),
            rtt_us: histogram(&figures.rtts, rtt_bucket_start_us),
            names: self.names.take(),
        };
        let (labels, truncated) = (self.servers.labels.clone(), self.clients.truncated());
        Summary { labels, truncated, stats, folded_clients, rows: Arc::new(rows) }
    }
}

impl Sink for Tally {
    #[inline(always)]
    fn message(&mut self, flow: &Flow, tcp: bool, bytes: Cut<'_>) {
        match Message::new(bytes.kept) {
            Some(message) if !message.is_response() && flow.to_dns_port => {
                self.query(&flow.path, tcp, message, bytes.len);
            }
            Some(message) if message.is_response() && flow.from_dns_port => {
                self.response(&flow.path, tcp, message, bytes.len);
            }
            Some(_) => {}
            None => self.figures.health.undecodable_packets += 1,
        }
    }

    fn round_trip(&mut self, path: &Path, rtt_us: u32) {
        if let Some(label) = self.servers.label(path.destination, path.ipv6) {
            self.figures.rtts[rtt_bucket(rtt_us)] += 1;
            self.clients.add(path.source, label, &Counts { rtt: Rtt::sample(rtt_us), ..Counts::default() });
        }
    }

    #[inline(always)]
    fn health(&mut self) -> &mut Health {
        &mut self.figures.health
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rtt_lies_within_its_bucket() {
        for rtt_us in (0..70_000).chain([Rtt::MAX_US]) {
            let bucket = rtt_bucket(rtt_us) as u32;
            assert!(
                (rtt_bucket_start_us(bucket)..rtt_bucket_start_us(bucket + 1)).contains(&rtt_us),
                "{rtt_us}"
            );
            assert!((bucket as usize) < RTT_BUCKETS);
        }
    }
}
