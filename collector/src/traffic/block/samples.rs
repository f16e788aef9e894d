//! Samples as columns.

use catchment_protocol::window::{SampledQuery, SampledResponse};

use super::key::{FIRST_OWN_FLAG, KeyReader, KeyWriter};
use crate::database::envelope::{BlockKind, Content, DamagedBlock, Reader, Writer};
use crate::model::{Key, Sampled};
use crate::time::MINUTE_S;

const HAS_RESPONSE: u8 = 1 << FIRST_OWN_FLAG;
const RESPONSES_UNSEEN: u8 = HAS_RESPONSE << 1;
const MINUTE_US: u64 = 60_000_000;
/// A query may have come this long before the minute in which its exchange ended.
const LEAD_US: u64 = 1 << 24;

const COLUMNS: usize = 10;
const QUERY_COLUMNS: usize = 4;
const RESPONSE_COLUMNS: usize = 5;

pub(crate) fn encode_samples(samples: &[Sampled]) -> Vec<u8> {
    let (mut keys, mut columns) = (KeyWriter::default(), <[Writer; COLUMNS]>::default());
    let mut of_queries: [Writer; QUERY_COLUMNS] = Default::default();
    let mut of_responses: [Writer; RESPONSE_COLUMNS] = Default::default();
    let [names, lengths, suffixes, weights, minutes, noise, times, transports, qtypes, qclasses] =
        &mut columns;
    let first_minute = samples.iter().map(|sample| sample.minute / MINUTE_S).min().unwrap_or(0) as u64;
    minutes.number(first_minute);
    for sample in samples {
        let has = |flag, has| if has { flag } else { 0 };
        keys.write(
            &sample.key,
            has(HAS_RESPONSE, sample.response.is_some()) | has(RESPONSES_UNSEEN, sample.responses_unseen),
        );
        names.bytes(sample.name.as_bytes());
        lengths.number(sample.name.len() as u64);
        suffixes.number(sample.zone_bytes);
        suffixes.number(sample.domain_bytes);
        weights.number(sample.weight);
        let minute = (sample.minute / MINUTE_S) as u64;
        minutes.number(minute - first_minute);
        let offset_us = sample.time_us.wrapping_add(LEAD_US).wrapping_sub(minute * MINUTE_US);
        noise.byte(offset_us as u8);
        times.wide(noise, offset_us >> 8);
        transports.byte(sample.transport.into());
        qtypes.number(sample.qtype);
        qclasses.number(sample.qclass);
        write_query(&mut of_queries, &sample.query);
        if let Some(response) = &sample.response {
            let [flags, sizes, rcodes, errors, times] = &mut of_responses;
            flags.number(response.flags);
            sizes.number(response.bytes);
            rcodes.number(response.rcode);
            errors.number(optional(response.extended_error));
            times.number(response.time_us);
        }
    }
    BlockKind::Samples.of_columns(&[keys.columns(), &columns, &of_queries, &of_responses])
}

fn optional(number: Option<u16>) -> u32 {
    number.map_or(0, |number| u32::from(number) + 1)
}

#[inline(always)]
fn read_optional(number: u32) -> Option<u16> {
    number.checked_sub(1).map(|number| number as u16)
}

fn write_query([flags, sizes, edns_sizes, options]: &mut [Writer; QUERY_COLUMNS], query: &SampledQuery) {
    flags.number(query.flags);
    sizes.number(query.bytes);
    edns_sizes.number(optional(query.edns_size));
    let subnet_len = optional(query.subnet_len.map(u16::from));
    options.number(subnet_len << 2 | u32::from(query.has_cookie) << 1 | u32::from(query.dnssec_ok));
}

#[inline(always)]
fn read_query(columns: &mut [Reader<'_>; QUERY_COLUMNS]) -> Result<SampledQuery, DamagedBlock> {
    let [flags, sizes, edns_sizes, options] = columns;
    let (mut query, options) = (SampledQuery::default(), options.number::<u32>()?);
    (query.flags, query.bytes) = (flags.number()?, sizes.number()?);
    query.edns_size = read_optional(edns_sizes.number()?);
    query.subnet_len = read_optional(options >> 2).map(|length| length as u8);
    (query.has_cookie, query.dnssec_ok) = (options & 2 != 0, options & 1 != 0);
    Ok(query)
}

#[inline(always)]
fn read_response(columns: &mut [Reader<'_>; RESPONSE_COLUMNS]) -> Result<SampledResponse, DamagedBlock> {
    let [flags, sizes, rcodes, errors, times] = columns;
    let mut response = SampledResponse::default();
    (response.flags, response.bytes, response.rcode) = (flags.number()?, sizes.number()?, rcodes.number()?);
    (response.extended_error, response.time_us) = (read_optional(errors.number()?), times.number()?);
    Ok(response)
}

/// Calls `visit` with each sample, in the order in which they were encoded.
#[inline]
pub(crate) fn for_each_sample(
    block: &[u8],
    mut visit: impl FnMut(&Sampled<&str>),
) -> Result<(), DamagedBlock> {
    let content = Content::of(BlockKind::Samples, block)?;
    let mut input = content.reader();
    let (mut keys, mut columns) = (KeyReader::new(input.columns()?), input.columns::<COLUMNS>()?);
    let (mut of_queries, mut of_responses) = (input.columns()?, input.columns()?);
    let [names, lengths, suffixes, weights, minutes, noise, times, transports, qtypes, qclasses] =
        &mut columns;
    let (mut names, first_minute, mut key) =
        (names.rest_as_text()?, minutes.number::<u32>()?, Key::default());
    while !keys.is_empty() {
        let flags = keys.read(&mut key)?;
        let (name, rest) = names.split_at_checked(lengths.number()?).ok_or(DamagedBlock)?;
        names = rest;
        let minute = u64::from(first_minute) + u64::from(minutes.number::<u32>()?);
        let offset_us = u64::from(noise.byte()?) | times.wide(noise)? << 8;
        visit(&Sampled {
            key,
            weight: weights.number()?,
            minute: minute as i64 * MINUTE_S,
            time_us: offset_us.wrapping_add(minute * MINUTE_US).wrapping_sub(LEAD_US),
            transport: transports.byte()?.into(),
            name,
            zone_bytes: suffixes.number()?,
            domain_bytes: suffixes.number()?,
            qtype: qtypes.number()?,
            qclass: qclasses.number()?,
            query: read_query(&mut of_queries)?,
            response: if flags & HAS_RESPONSE == 0 { None } else { Some(read_response(&mut of_responses)?) },
            responses_unseen: flags & RESPONSES_UNSEEN != 0,
        });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use catchment_protocol::window::{Sample, Source};
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn any_samples_come_back_unchanged() {
        let random = &mut ChaCha8Rng::seed_from_u64(1);
        let sample = |number: u32| {
            let client = Source::Client(Ipv6Addr::from_bits(random.random()).into());
            let mut sample = Sample::new(random.random::<u64>() >> 13, client);
            let mut any = || [0, 1, 300, u16::MAX][random.random_range(0..4)];
            sample.name = ["", ".", "a.b\\.c.example."][number as usize % 3].into();
            (sample.zone_labels, sample.domain_labels) = ((any() > 0).then_some(1), 2);
            (sample.weight, sample.qtype, sample.qclass) = (1 << (number % 40), any(), any());
            sample.transport = (any() as u8).into();
            let (query, mut response) = (&mut sample.query, SampledResponse::default());
            (query.flags, query.bytes, query.edns_size) = (any(), any(), (any() > 0).then(&mut any));
            (query.dnssec_ok, query.has_cookie) = (any() > 1, any() > 1);
            query.subnet_len = (any() > 0).then(|| any() as u8);
            (response.flags, response.bytes, response.rcode) = (any(), any(), any());
            (response.extended_error, response.time_us) = ((any() > 0).then(&mut any), number << 20);
            sample.response = (any() > 0).then_some(response);
            let key = Key { client: client.into(), server: any(), anycast: any(), ..Key::default() };
            Sampled::of(sample, key, 1_767_225_600 + i64::from(any()) * MINUTE_S, any() == 0)
        };
        let (samples, mut read) = (Vec::from_iter((0..2_000).map(sample)), Vec::new());
        for_each_sample(&encode_samples(&samples), |sample| read.push(sample.owned())).unwrap();
        assert!(read == samples);
    }
}
