//! Writes the documents of zones: one for each zone, anycast and transport of a part.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use catchment_protocol::window::Transport;
use catchment_protocol::zone::FOLDED;

use super::summary::{QUERY_TYPES, RESPONSE_CODES, name_of};
use super::text::{Writer, arrival, milliseconds, number, text};
use crate::model::{RESPONSE_TIME_BANDS, ZoneFact, ZoneSums};

/// A zone, an anycast's label and a transport. Their order is the same in any collector, unlike that of ids.
type Subject<'a> = (&'a str, &'a str, Transport);
pub type Row<'a> = (Subject<'a>, Cow<'a, ZoneSums>);

/// The part's rows, of which all but the busiest fold once they are more than its cap.
pub fn rows<'a>(writer: &Writer<'a>, facts: &'a [ZoneFact], cap: usize) -> Vec<Row<'a>> {
    let subject =
        |fact: &'a ZoneFact| (&*fact.zone, writer.anycast_label(fact.place.anycast), fact.place.transport);
    let mut ranked = Vec::from_iter(facts.iter().map(|fact| (subject(fact), &fact.sums)));
    if ranked.len() > cap {
        ranked.sort_by_key(|&(subject, sums)| (Reverse(sums.queries), subject));
        ranked[cap..].iter_mut().for_each(|((zone, ..), _)| *zone = FOLDED);
    }
    let mut rows = BTreeMap::<_, Cow<'_, ZoneSums>>::new();
    for (subject, sums) in ranked {
        rows.entry(subject).and_modify(|own| own.to_mut().merge(sums)).or_insert(Cow::Borrowed(sums));
    }
    rows.into_iter().collect()
}

pub fn write(writer: &Writer<'_>, ((zone, anycast, transport), sums): &Row<'_>, out: &mut String) {
    writer.open(out);
    text(out, "zone", zone);
    arrival(anycast, *transport, out);
    number(out, "queries", sums.queries);
    let named = |names| move |(code, count): (u16, u64)| (name_of(code.into(), names), count);
    group(out, "qtypes", sums.qtypes.iter().map(named(QUERY_TYPES)));
    if !sums.is_partial {
        number(out, "responses", sums.responses);
        number(out, "response_bytes", sums.response_bytes);
        group(out, "rcodes", sums.rcodes.iter().map(named(RESPONSE_CODES)));
        let times = sums.response_times();
        number(out, "timed_responses", times.timed);
        number(out, "response_time_count", times.responses());
        milliseconds(out, "response_time_sum_ms", times.sum_us);
        let band = |us| RESPONSE_TIME_BANDS.iter().rfind(|(start, _)| *start <= us).map_or("", |band| band.1);
        group(out, "response_times", times.buckets.iter().map(|(&start_us, &count)| (band(start_us), count)));
    }
    out.push('}');
}

/// An object of counts, in which those of one name are added up.
fn group(out: &mut String, field: &str, counts: impl Iterator<Item = (&'static str, u64)>) {
    let mut sums = BTreeMap::<_, u64>::new();
    for (name, count) in counts {
        sums.entry(name).and_modify(|sum| *sum = sum.saturating_add(count)).or_insert(count);
    }
    out.extend([",\"", field, "\":{"]);
    for (position, (name, sum)) in sums.into_iter().enumerate() {
        out.extend([if position == 0 { "\"" } else { ",\"" }, name, "\":", itoa::Buffer::new().format(sum)]);
    }
    out.push('}');
}
