//! One query and its response, chosen at random.

use super::positional::positional;
use super::{Outcome, Source, Transport, Weighted};
use crate::wire::zone::{OTHER, suffix};

positional! {
    /// What a sample keeps of its query, besides the question.
    #[derive(Copy, Default)]
    SampledQuery {
        /// The header's second 16 bits.
        flags: u16,
        bytes: u16,
        /// The UDP size in its OPT record, if it has one.
        edns_size: Option<u16>,
        dnssec_ok: bool,
        has_cookie: bool,
        /// The prefix length of its client subnet, if it has one.
        subnet_len: Option<u8>,
    }
}

positional! {
    /// What a sample keeps of its response.
    #[derive(Copy, Default)]
    SampledResponse {
        /// The header's second 16 bits.
        flags: u16,
        bytes: u16,
        /// With the upper bits from the OPT record.
        rcode: u16,
        /// The first extended error (RFC 8914).
        extended_error: Option<u16>,
        /// Since the query.
        time_us: u32,
    }
}

impl SampledResponse {
    pub fn is_truncated(&self) -> bool {
        self.flags & 0x0200 != 0
    }
}

positional! {
    /// One query and its response. It is in the window in which the exchange ended.
    Sample {
        /// The queries that it stands for, 1 or more.
        weight: u64,
        /// When the query came, in Unix microseconds.
        time_us: u64,
        /// A prefix if the probe truncates addresses.
        client: Source,
        /// A position in the window's `anycasts`.
        anycast: u16,
        transport: Transport,
        /// In lower case and presentation form, with its final dot. Empty if there was no readable name.
        name: String,
        /// How many of the name's labels are its zone's, if it has a zone.
        zone_labels: Option<u8>,
        /// How many of them are its domain's.
        domain_labels: u8,
        /// The type and the class are 0 if there was no question.
        qtype: u16,
        qclass: u16,
        query: SampledQuery,
        /// `None` if none came within 10 s.
        response: Option<SampledResponse>,
    }
}

impl Sample {
    /// An unanswered query without a question, which stands for itself alone.
    pub fn new(time_us: u64, client: Source) -> Self {
        let (anycast, transport, name, zone_labels, domain_labels, qtype, qclass, query) = Default::default();
        let (weight, response) = (1, None);
        Self {
            weight,
            time_us,
            client,
            anycast,
            transport,
            name,
            zone_labels,
            domain_labels,
            qtype,
            qclass,
            query,
            response,
        }
    }

    /// By the zones that the probe had at the time, or [`OTHER`].
    pub fn zone(&self) -> &str {
        self.zone_labels.map_or(OTHER, |labels| suffix(&self.name, labels))
    }

    /// Empty if the name is.
    pub fn domain(&self) -> &str {
        suffix(&self.name, self.domain_labels)
    }
}

impl Weighted for Sample {
    fn outcome(&self) -> Outcome {
        self.response.map_or(Outcome::Unanswered, |response| {
            Outcome::of_response(response.rcode, response.is_truncated(), response.time_us)
        })
    }

    fn weight(&self) -> u64 {
        self.weight
    }

    fn set_weight(&mut self, weight: u64) {
        self.weight = weight;
    }
}
