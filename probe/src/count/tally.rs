//! All that one capture thread counts until it hands over: plain arrays that a packet only adds to.

use std::sync::Arc;

use catchment_protocol::window::{
    Counts, Health, Histogram, Kinds, LAST_QUERY_SIZE_BUCKET, LAST_RESPONSE_SIZE_BUCKET, Rtt,
    SIZE_BUCKET_BYTES, Sketch, Stats, Transports,
};

use super::buckets::{BUCKETS, bucket, bucket_start_us};
use super::cells::{CellKey, Cells, Kind};
use super::clients::{Clients, Ticket};
use super::figures::Narrow;
use super::names::{NAMES_BYTES, Names};
use super::place::HostBits;
use super::samples::Samples;
use super::zone_counts::ZoneCounts;
use super::zones::{Placed, ZoneTable};
use super::{Meter, Servers, Summary};
use crate::config::Settings;
use crate::decode::{Edns, Message, Outcome, Path};

const QTYPES: usize = 1 << 16;
const EXTENDED_RCODES: usize = 1 << 12;
const QUERY_SIZES: usize = (LAST_QUERY_SIZE_BUCKET / SIZE_BUCKET_BYTES) as usize + 1;
const RESPONSE_SIZES: usize = (LAST_RESPONSE_SIZE_BUCKET / SIZE_BUCKET_BYTES) as usize + 1;
/// What a tally takes whatever the size of its tables.
pub const TALLY_FIXED_BYTES: usize =
    8 * (QTYPES + EXTENDED_RCODES) + NAMES_BYTES + 3 * Sketch::BYTES + (32 << 10);
const IXFR: u16 = 251;
const AXFR: u16 = 252;

/// Lists by transport have UDP first, and those by IP version IPv4.
#[derive(Clone)]
struct Totals {
    queries: [[u64; 2]; 2],
    responses: [[u64; 2]; 2],
    kinds: Kinds,
    health: Health,
    foreign_messages: u64,
    opcodes: [u64; 16],
    rcodes: [u64; 16],
    query_sizes: [[u64; QUERY_SIZES]; 2],
    response_sizes: [[u64; RESPONSE_SIZES]; 2],
    rtts: [u64; BUCKETS],
}

impl Totals {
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
            rtts: [0; BUCKETS],
        }
    }
}

/// What is counted apart.
#[derive(Clone)]
pub struct Subjects {
    pub servers: Arc<Servers>,
    pub zones: Arc<ZoneTable>,
}

impl Subjects {
    /// Whether counts by one can go on by the other.
    pub fn continues(&self, other: &Self) -> bool {
        self.servers.labels == other.servers.labels && Arc::ptr_eq(&self.zones, &other.zones)
    }
}

/// The sizes of a tally's tables.
#[derive(Debug, Clone, Copy)]
pub struct TallyLimits {
    pub rows: usize,
    pub zone_cells: usize,
    pub samples: usize,
}

/// Where a message was counted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Counted {
    pub label: u8,
    pub placed: Placed,
    zone_row: CellKey,
}

pub struct Tally {
    /// May change only while the tally is empty, or to others that continue these.
    pub subjects: Subjects,
    pub(super) samples: Samples,
    name_depth: u8,
    totals: Totals,
    qtypes: Box<[u64; QTYPES]>,
    extended_rcodes: Vec<u64>,
    names: Names,
    zones: Cells,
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

#[inline(always)]
fn size_bucket(message: &Message<'_>) -> usize {
    usize::from(message.len) / SIZE_BUCKET_BYTES as usize
}

impl Tally {
    pub fn new(settings: &Settings, limits: TallyLimits, subjects: Subjects, seed: u64) -> Self {
        let truncated = HostBits::beyond((settings.truncate_ipv4, settings.truncate_ipv6));
        Self {
            subjects,
            samples: Samples::new(limits.samples, seed),
            name_depth: settings.name_depth,
            totals: Totals::new(),
            qtypes: vec![0; QTYPES].try_into().expect("the length is that of the array"),
            extended_rcodes: vec![0; EXTENDED_RCODES],
            names: Names::new(),
            zones: Cells::new(limits.zone_cells),
            clients: Clients::new(limits.rows, truncated),
        }
    }

    pub fn is_nearly_full(&self) -> bool {
        self.clients.is_nearly_full() || self.zones.is_nearly_full()
    }

    /// Messages that were neither to nor from this server.
    pub fn foreign_messages(&self) -> u64 {
        self.totals.foreign_messages
    }

    #[inline(always)]
    pub fn health(&mut self) -> &mut Health {
        &mut self.totals.health
    }

    #[inline(always)]
    pub(super) fn place(&self, message: &Message<'_>) -> Placed {
        match message.question.and_then(|question| question.name) {
            Some(name) => self.subjects.zones.place(&name, self.name_depth),
            None => Placed::default(),
        }
    }

    /// `None` unless the message is between a client and this server.
    #[inline(always)]
    fn locate(&self, message: &Message<'_>) -> Option<Counted> {
        let (label, placed) =
            (self.subjects.servers.label(message.server, message.ipv6)?, self.place(message));
        Some(Counted { label, placed, zone_row: CellKey::row(placed.zone, label, message.transport) })
    }

    #[inline(always)]
    pub(super) fn query(&mut self, message: &Message<'_>, edns: Edns) -> Option<(Counted, Ticket)> {
        let Message { client, ipv6, question, .. } = *message;
        let is_transfer = question.is_some_and(|question| matches!(question.qtype, IXFR | AXFR));
        let Some(counted) = self.locate(message) else {
            let (is_outgoing, totals) = (self.subjects.servers.is_server(client, ipv6), &mut self.totals);
            totals.kinds.outgoing_queries += u64::from(is_outgoing);
            totals.kinds.outgoing_transfer_queries += u64::from(is_outgoing && is_transfer);
            totals.foreign_messages += u64::from(!is_outgoing);
            return None;
        };
        let (totals, tcp) = (&mut self.totals, message.transport.is_tcp());
        totals.queries[usize::from(tcp)][usize::from(ipv6)] += 1;
        totals.opcodes[usize::from(message.flags.opcode())] += 1;
        totals.query_sizes[usize::from(tcp)][size_bucket(message).min(QUERY_SIZES - 1)] += 1;
        totals.kinds.transfer_queries += u64::from(is_transfer);
        totals.kinds.edns_queries += u64::from(edns.has(Edns::PRESENT));
        totals.kinds.dnssec_ok_queries += u64::from(edns.has(Edns::DNSSEC_OK));
        if let Some(question) = question {
            self.qtypes[usize::from(question.qtype)] += 1;
            self.zones.add(counted.zone_row.cell(Kind::Type, question.qtype), 1, 0);
            if let Some(name) = question.name.filter(|_| self.name_depth > 0) {
                self.names.add(&name, counted.placed.domain_len);
            }
        } else {
            self.zones.add(counted.zone_row.cell(Kind::Unasked, 0), 1, 0);
        }
        if tcp {
            self.clients.add(
                client,
                counted.label,
                Counts { queries: 1, tcp_queries: 1, ..Counts::default() },
            );
            return Some((counted, Ticket::default()));
        }
        Some((counted, self.clients.add_udp_query(client, counted.label)))
    }

    /// Counts a response for the server and its zone. It must then be given to `send`.
    #[inline(always)]
    pub(super) fn response(&mut self, message: &Message<'_>, outcome: Outcome<'_>) -> Option<Counted> {
        let Message { ipv6, flags, len, .. } = *message;
        let Some(counted) = self.locate(message) else {
            let is_ours = self.subjects.servers.is_server(message.client, ipv6);
            self.totals.kinds.outgoing_responses += u64::from(is_ours);
            self.totals.foreign_messages += u64::from(!is_ours);
            return None;
        };
        let (totals, tcp) = (&mut self.totals, usize::from(message.transport.is_tcp()));
        totals.responses[tcp][usize::from(ipv6)] += 1;
        totals.rcodes[usize::from(flags.rcode())] += 1;
        totals.response_sizes[tcp][size_bucket(message).min(RESPONSE_SIZES - 1)] += 1;
        totals.kinds.truncated_responses += u64::from(flags.is_truncated());
        totals.kinds.authoritative_responses += u64::from(flags.is_authoritative());
        totals.kinds.referral_responses += u64::from(outcome.is_referral);
        if outcome.rcode > 15 {
            self.extended_rcodes[usize::from(outcome.rcode)] += 1;
        }
        self.zones.add(counted.zone_row.cell(Kind::Code, flags.rcode().into()), 1, len.into());
        Some(counted)
    }

    /// Counts a response for its client.
    #[inline(always)]
    pub(super) fn send(&mut self, message: &Message<'_>, counted: Counted, ticket: Ticket) {
        self.clients.add_response(
            message.client,
            counted.label,
            Narrow::response(message.flags, message.len),
            ticket,
        );
    }

    /// Counts the time of a response that stands for two to the power of `doublings`.
    #[inline(always)]
    pub(super) fn time(&mut self, Counted { zone_row, .. }: Counted, time_us: u32, doublings: u8) {
        let weight = 1 << doublings;
        self.zones.add(
            zone_row.cell(Kind::Time, bucket(time_us) as u16),
            weight,
            weight * u64::from(time_us),
        );
        if doublings > 0 {
            self.zones.add(zone_row.cell(Kind::Reweighted, 0), weight - 1, 0);
        }
    }

    pub(super) fn round_trip(&mut self, path: &Path, rtt_us: u32) {
        if let Some(label) = self.subjects.servers.label(path.destination, path.ipv6) {
            self.totals.rtts[bucket(rtt_us)] += 1;
            self.clients.add(path.source, label, Counts { rtt: Rtt::sample(rtt_us), ..Counts::default() });
        }
    }

    /// Empties the tally, and gives what it held.
    pub fn take(&mut self, meter: &Meter) -> Summary {
        let mut totals = std::mem::replace(&mut self.totals, Totals::new());
        let (rows, folded_clients, folded_queries) = self.clients.take(meter);
        totals.health.table_folded_queries = folded_queries;
        let transports = |[[udp4, udp6], [tcp4, tcp6]]: [[u64; 2]; 2]| Transports { udp4, udp6, tcp4, tcp6 };
        let sizes = |counts: &[u64]| histogram(counts, |bucket| bucket * SIZE_BUCKET_BYTES);
        let stats = Stats {
            queries: transports(totals.queries),
            responses: transports(totals.responses),
            kinds: totals.kinds,
            health: totals.health,
            qtypes: take_histogram(&mut self.qtypes[..]),
            opcodes: histogram(&totals.opcodes, |code| code),
            rcodes: histogram(&totals.rcodes, |code| code),
            extended_rcodes: take_histogram(&mut self.extended_rcodes),
            udp_query_sizes: sizes(&totals.query_sizes[0]),
            tcp_query_sizes: sizes(&totals.query_sizes[1]),
            udp_response_sizes: sizes(&totals.response_sizes[0]),
            tcp_response_sizes: sizes(&totals.response_sizes[1]),
            rtt_us: histogram(&totals.rtts, bucket_start_us),
            names: self.names.take(),
        };
        let (labels, truncated) = (self.subjects.servers.labels.clone(), self.clients.truncated());
        let zones = Arc::new(ZoneCounts::of(Arc::clone(&self.subjects.zones), self.zones.sorted(), meter));
        self.zones.clear();
        let samples = self.samples.take(truncated);
        Summary {
            labels,
            truncated,
            stats,
            folded_clients,
            rows: Arc::new(rows),
            zones: Some(zones),
            samples,
        }
    }
}
