//! The few fields of a DNS message that are counted (RFC 1035, section 4.1; RFC 6891).
//!
//! Compression pointers are stepped over and never followed, so there are no loops to guard against, and
//! the work is at most linear in the message.

use super::Flow;

pub const HEADER_BYTES: usize = 12;
const MAX_NAME_BYTES: usize = 255;
/// A length prefix, a header and the longest question.
pub(super) const JUDGED_BYTES: usize = 2 + HEADER_BYTES + MAX_NAME_BYTES + 4;
const NS: u16 = 2;
const SOA: u16 = 6;
const OPT: u16 = 41;

/// A message of which at least the header is there.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    header: &'a [u8; HEADER_BYTES],
    bytes: &'a [u8],
}

/// The first question.
pub struct Question<'a> {
    /// The message from the name on, and the length of the name without the root's label. `None` if the
    /// name is compressed or too long.
    pub name: Option<(&'a [u8], usize)>,
    pub labels: usize,
    pub qtype: u16,
    end: usize,
}

/// The fields of an OPT record.
#[derive(Clone, Copy)]
pub struct Edns {
    /// The upper eight bits of the response code.
    pub extended_rcode: u8,
    pub dnssec_ok: bool,
}

#[inline(always)]
fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Where the name at `at` ends, and its number of labels unless it is compressed.
#[inline(always)]
fn skip_name(bytes: &[u8], mut at: usize) -> Option<(usize, Option<usize>)> {
    let mut labels = 0;
    loop {
        match *bytes.get(at)? {
            0 => return Some((at + 1, Some(labels))),
            len @ 1..=63 => at += 1 + usize::from(len),
            0xc0.. => return Some((at + 2, None)),
            _ => return None,
        }
        labels += 1;
    }
}

impl<'a> Message<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        Some(Self { header: bytes.first_chunk()?, bytes })
    }

    #[inline(always)]
    pub fn is_response(self) -> bool {
        self.header[2] & 0x80 != 0
    }

    #[inline(always)]
    pub fn opcode(self) -> u8 {
        self.header[2] >> 3 & 0xf
    }

    #[inline(always)]
    pub fn is_authoritative(self) -> bool {
        self.header[2] & 0x04 != 0
    }

    #[inline(always)]
    pub fn is_truncated(self) -> bool {
        self.header[2] & 0x02 != 0
    }

    #[inline(always)]
    pub fn rcode(self) -> u8 {
        self.header[3] & 0xf
    }

    /// The numbers of questions, answers, authority records and additional records.
    #[inline(always)]
    fn counts(self) -> [u16; 4] {
        let count = |at: usize| u16::from_be_bytes([self.header[at], self.header[at + 1]]);
        [count(4), count(6), count(8), count(10)]
    }

    #[inline(always)]
    pub fn question(self) -> Option<Question<'a>> {
        if self.counts()[0] == 0 {
            return None;
        }
        let (end, labels) = skip_name(self.bytes, HEADER_BYTES)?;
        let qtype = number(self.bytes, end)?;
        let is_plain = labels.is_some() && end - HEADER_BYTES <= MAX_NAME_BYTES;
        let name = is_plain.then(|| (&self.bytes[HEADER_BYTES..], end - 1 - HEADER_BYTES));
        Some(Question { name, labels: labels.unwrap_or(0), qtype, end: end + 4 })
    }

    #[inline(always)]
    fn records(self) -> Records<'a> {
        let [questions, answers, authorities, additional] = self.counts();
        let mut at = HEADER_BYTES;
        for _ in 0..questions {
            let Some((end, _)) = skip_name(self.bytes, at) else { return Records::default() };
            at = end + 4;
        }
        Records {
            bytes: self.bytes,
            at,
            left: u32::from(answers) + u32::from(authorities) + u32::from(additional),
        }
    }

    #[inline(never)]
    fn find_edns(self) -> Option<Edns> {
        let [_, answers, authorities, _] = self.counts();
        let mut additional = self.records().skip(usize::from(answers) + usize::from(authorities));
        let (_, ttl) = additional.find(|&(kind, _)| kind == OPT)?;
        Some(Edns { extended_rcode: ttl[0], dnssec_ok: ttl[2] & 0x80 != 0 })
    }

    /// A query's OPT record, which nearly always follows its only question.
    #[inline(always)]
    pub fn query_edns(self, question: Option<&Question<'_>>) -> Option<Edns> {
        let counts = self.counts();
        if counts[3] == 0 {
            return None;
        }
        let record = question.and_then(|question| self.bytes.get(question.end..)?.first_chunk::<11>());
        match (counts, record) {
            ([1, 0, 0, _], Some(&[0, 0, 41, _, _, extended_rcode, _, flags, ..])) => {
                Some(Edns { extended_rcode, dnssec_ok: flags & 0x80 != 0 })
            }
            _ => self.find_edns(),
        }
    }

    /// The upper eight bits of a response's code.
    #[inline(always)]
    pub fn extended_rcode(self) -> u8 {
        // Most responses end in an OPT record with neither options nor such bits, which saves the walk.
        let ends_plainly = matches!(self.bytes.last_chunk(), Some([0, 0, 41, _, _, 0, 0, _, 0, 0, 0]));
        if ends_plainly || self.counts()[3] == 0 {
            return 0;
        }
        self.find_edns().map_or(0, |edns| edns.extended_rcode)
    }

    /// RFC 2308, section 2.2: NS records mean a referral, unless an SOA record makes it "no data".
    #[inline(always)]
    pub fn is_referral(self) -> bool {
        let [_, answers, authorities, _] = self.counts();
        if (self.rcode() != 0) | self.is_authoritative() | (answers != 0) | (authorities == 0) {
            return false;
        }
        for (kind, _) in (Records { left: authorities.into(), ..self.records() }) {
            if kind == NS || kind == SOA {
                return kind == NS;
            }
        }
        false
    }
}

/// The type and the four TTL bytes of each record, as far as they can be read.
#[derive(Default)]
struct Records<'a> {
    bytes: &'a [u8],
    at: usize,
    left: u32,
}

impl Iterator for Records<'_> {
    type Item = (u16, [u8; 4]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let fields_at = skip_name(self.bytes, self.at)?.0;
        let [kind @ .., _, _, a, b, c, d, high, low] = *self.bytes.get(fields_at..)?.first_chunk::<10>()?;
        self.at = fields_at + 10 + usize::from(u16::from_be_bytes([high, low]));
        Some((u16::from_be_bytes(kind), [a, b, c, d]))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Plausible,
    Implausible,
    TooShort,
}

/// Whether bytes of a TCP stream look like a length prefix and the start of a message in that direction.
pub(super) fn judge_start(bytes: &[u8], flow: &Flow) -> Verdict {
    let Some(len) = number(bytes, 0).map(usize::from) else { return Verdict::TooShort };
    if len < HEADER_BYTES {
        return Verdict::Implausible;
    }
    let bytes = &bytes[2..bytes.len().min(2 + len).min(JUDGED_BYTES)];
    let Some(message) = Message::new(bytes) else { return Verdict::TooShort };
    let [questions, records @ ..] = message.counts().map(usize::from);
    let records: usize = records.iter().sum();
    let sound = if message.is_response() { flow.from_dns_port } else { flow.to_dns_port }
        && matches!(message.opcode(), 0..=2 | 4..=6)
        && questions <= 1
        && HEADER_BYTES + 5 * questions + 11 * records <= len
        && (questions + records > 0 || len == HEADER_BYTES);
    if !sound {
        return Verdict::Implausible;
    }
    // A name that runs past the bytes at hand cannot be held against the message.
    let is_all_there = bytes.len() == len.min(JUDGED_BYTES - 2);
    let class = skip_name(bytes, HEADER_BYTES).and_then(|(end, _)| number(bytes, end + 2));
    match class {
        _ if questions == 0 => Verdict::Plausible,
        Some(1 | 3 | 4 | 254 | 255) => Verdict::Plausible,
        None if !is_all_there => Verdict::Plausible,
        _ => Verdict::Implausible,
    }
}
