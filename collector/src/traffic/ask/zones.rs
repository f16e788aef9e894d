//! Answering questions about zones, exactly.

use std::cmp::Reverse;

use catchment_protocol::window::Transport;
use catchment_protocol::zone::FOLDED;
use foldhash::HashMap;

use super::answer::Answer;
use super::field::{Field, Value};
use super::grouping::Grouping;
use super::groups::too_many_groups;
use super::inquiry::{Basis, Figure, Inquiry, rank_of};
use super::plan::page;
use super::rows::{Keys, ZoneRow};
use super::survey::Survey;
use crate::Result;
use crate::model::codes::OTHER_TYPES;
use crate::model::{Key, ZonePlace, ZoneSums};
use crate::time::date_time;
use crate::traffic::Traffic;
use crate::traffic::block::for_each_zone;

/// The most that the groups of one question take in memory.
const MAX_BYTES: usize = 192 << 20;

impl Traffic {
    /// The exact counts of zones.
    pub async fn zones(&self, inquiry: &Inquiry) -> Result<Answer<ZoneRow>> {
        inquiry.check(Basis::Zones)?;
        let own = inquiry.clone();
        self.survey(inquiry, Basis::Zones, |survey| answer(survey, own)).await
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Group {
    time: i64,
    /// A position in [`Groups::zones`].
    zone: u32,
    place: ZonePlace,
    code: Option<u16>,
}

struct Groups<'a> {
    inquiry: &'a Inquiry,
    grouping: Grouping<'a>,
    /// The type or the code, if the question has either.
    coded: Option<Field>,
    zones: HashMap<Box<str>, u32>,
    /// The zone of the row before, and its group if it passes the filter.
    last_zone: (Option<String>, Option<u32>),
    sums: HashMap<Group, ZoneSums>,
    bytes: usize,
    has_folded_zones: bool,
    has_folded_types: bool,
}

impl Groups<'_> {
    fn zone_group(&mut self, zone: &str) -> Option<u32> {
        if self.last_zone.0.as_deref() != Some(zone) {
            let group = self.inquiry.passes(Field::Zone, Value::Text(zone)).then(|| {
                let zone = if self.inquiry.groups_by(Field::Zone) { zone } else { "" };
                self.zones.get(zone).copied().unwrap_or_else(|| {
                    self.bytes += zone.len();
                    self.zones.insert(zone.into(), self.zones.len() as u32);
                    self.zones.len() as u32 - 1
                })
            });
            zone.clone_into(self.last_zone.0.get_or_insert_default());
            self.last_zone.1 = group;
        }
        self.last_zone.1
    }

    #[inline]
    fn add(&mut self, time: i64, zone: &str, place: ZonePlace, sums: &ZoneSums) {
        let inquiry = self.inquiry;
        if !inquiry.passes(Field::Transport, Value::Text(place.transport.name())) {
            return;
        }
        self.has_folded_zones |= zone == FOLDED;
        let Some(zone) = self.zone_group(zone) else { return };
        let Key { location, server, anycast, .. } = self.grouping.group(&key_of(place));
        let transport =
            if inquiry.groups_by(Field::Transport) { place.transport } else { Transport::default() };
        let group =
            Group { time, zone, place: ZonePlace { location, server, anycast, transport }, code: None };
        let Some(field) = self.coded else { return self.add_to(group, sums) };
        let (codes, uncoded) = match field {
            Field::Qtype => (&sums.qtypes, sums.queries.saturating_sub(sums.qtypes.total())),
            _ => (&sums.rcodes, 0),
        };
        self.has_folded_types |= codes.get(OTHER_TYPES) > 0;
        for (code, count) in codes.iter().map(|(code, count)| (Some(code), count)).chain([(None, uncoded)]) {
            if count > 0 && inquiry.passes(field, value_of(code)) {
                let (queries, responses) = if field == Field::Qtype { (count, 0) } else { (0, count) };
                let code = code.filter(|_| inquiry.groups_by(field));
                self.add_to(Group { code, ..group }, &ZoneSums { queries, responses, ..ZoneSums::default() });
            }
        }
    }

    #[inline]
    fn add_to(&mut self, group: Group, sums: &ZoneSums) {
        let own = self.sums.entry(group).or_insert_with(|| {
            self.bytes += ZoneSums::default().bytes();
            ZoneSums::default()
        });
        self.bytes -= own.bytes();
        own.merge(sums);
        self.bytes += own.bytes();
    }

    fn rank(&self, sums: &ZoneSums) -> u64 {
        match self.inquiry.sort {
            None if self.coded == Some(Field::Rcode) => sums.responses,
            Some(Figure::Responses) => sums.responses,
            Some(Figure::ResponseBytes) => sums.response_bytes,
            Some(Figure::TimedResponses) => sums.timed_responses,
            Some(Figure::ResponseTimeSum) => sums.time_sum_us,
            Some(Figure::ResponseTimeMean) => rank_of(sums.response_times().mean_us()),
            Some(Figure::ResponseTimeP50) => rank_of(sums.response_times().quantile_us(0.5)),
            Some(Figure::ResponseTimeP99) => rank_of(sums.response_times().quantile_us(0.99)),
            _ => sums.queries,
        }
    }

    fn row(&self, keys: Keys, sums: ZoneSums) -> ZoneRow {
        let is_whole = self.coded.is_none() && !sums.is_partial;
        let times = Some(sums.response_times()).filter(|_| is_whole);
        let quantile_ms = |share| Some(times.as_ref()?.quantile_us(share)? / 1000.0);
        ZoneRow {
            keys,
            queries: (self.coded != Some(Field::Rcode)).then_some(sums.queries),
            responses: (is_whole || self.coded == Some(Field::Rcode)).then_some(sums.responses),
            response_bytes: is_whole.then_some(sums.response_bytes),
            timed_responses: is_whole.then_some(sums.timed_responses),
            response_time_sum_us: is_whole.then_some(sums.time_sum_us),
            response_time_mean_ms: times.as_ref().and_then(|times| Some(times.mean_us()? / 1000.0)),
            response_time_p50_ms: quantile_ms(0.5),
            response_time_p99_ms: quantile_ms(0.99),
            sums,
        }
    }
}

fn key_of(ZonePlace { location, server, anycast, .. }: ZonePlace) -> Key {
    Key { location, server, anycast, ..Key::default() }
}

fn value_of<T>(code: Option<u16>) -> Value<T> {
    code.map_or(Value::None, |code| Value::Number(code.into()))
}

async fn answer(mut survey: Survey, inquiry: Inquiry) -> Result<Answer<ZoneRow>> {
    let (catalog, question) = (survey.catalog.clone(), &inquiry.question);
    let mut groups = Groups {
        inquiry: &inquiry,
        grouping: Grouping::of(&inquiry, &catalog),
        coded: [Field::Qtype, Field::Rcode].into_iter().find(|&field| inquiry.names(field)),
        zones: HashMap::default(),
        last_zone: (None, None),
        sums: HashMap::default(),
        bytes: 0,
        has_folded_zones: false,
        has_folded_types: false,
    };
    let (steps, mut is_partial) = (survey.plan(question), false);
    let read = survey.run(|survey, start, block| {
        let time = steps.row_time(start);
        let read = for_each_zone(block, |zone, place, sums| {
            if survey.selection.has(&key_of(place)) {
                is_partial |= sums.is_partial;
                groups.add(time, zone, place, sums);
            }
        });
        if groups.bytes > MAX_BYTES { Err(too_many_groups()) } else { Ok(read) }
    });
    read.await?;
    let mut plan = survey.plan(question);
    drop(survey);
    let notes = [
        (is_partial && groups.coded != Some(Field::Qtype), UNSEEN),
        (groups.has_folded_zones && inquiry.names(Field::Zone), FOLDED_ZONES),
        (groups.has_folded_types, FOLDED_TYPES),
    ];
    plan.notes.extend(notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note.into()));

    let (sums, mut zones) = (std::mem::take(&mut groups.sums), vec![""; groups.zones.len()]);
    groups.zones.iter().for_each(|(zone, &position)| zones[position as usize] = zone);
    let ranked = Vec::from_iter(sums.into_iter().map(|(group, sums)| (groups.rank(&sums), group, sums)));
    let total_rows = ranked.len();
    let order =
        |&(rank, group, _): &(u64, Group, _)| (group.time, Reverse(rank), zones[group.zone as usize], group);
    let rows = page(ranked, question, order).into_iter().map(|(_, group, sums)| {
        let keys = groups.grouping.keys(&key_of(group.place), &inquiry.fields, |field| match field {
            Field::Zone => Value::Text(zones[group.zone as usize].into()),
            Field::Transport => Value::Text(group.place.transport.name().into()),
            _ => value_of(group.code),
        });
        groups.row(keys.at(plan.step_s.map(|_| date_time(group.time))), sums)
    });
    let rows = rows.collect();
    Ok(plan.answer(question, rows, total_rows))
}

pub(super) const UNSEEN: &str =
    "Some probes saw queries and no responses, so what those were answered is unknown.";
const FOLDED_ZONES: &str = "Short of room, the smallest zones were counted together as \"folded\", so their own figures are too low.";
const FOLDED_TYPES: &str = "Short of room, the rarest types were counted together as 65535, \"other\".";
