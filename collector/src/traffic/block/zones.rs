//! Zones as columns.

use crate::database::envelope::{BlockKind, Content, DamagedBlock, Reader, Writer};
use crate::model::{Codes, ZonePlace, ZoneSet, ZoneSums};

const COLUMNS: usize = 13;

pub(crate) fn encode_zones(zones: &ZoneSet) -> Vec<u8> {
    let mut columns: [Writer; COLUMNS] = Default::default();
    let [names, places, kinds, queries, differences, noise, sums, lists @ ..] = &mut columns;
    let [types, of_types, codes, of_codes, buckets, of_buckets] = lists;
    for (zone, rows) in zones.sorted() {
        names.text(zone);
        names.number(rows.len() as u64);
        let mut last = ZonePlace::default();
        for (place, row) in rows {
            places.difference(place.location.into(), last.location.into());
            places.difference(place.server.into(), last.server.into());
            kinds.number(place.anycast);
            kinds.number(u16::from(u8::from(place.transport)) << 1 | u16::from(row.is_partial));
            last = place;
            write_codes(types, of_types, &row.qtypes);
            write_codes(codes, of_codes, &row.rcodes);
            write_codes(buckets, of_buckets, &row.time_buckets);
            queries.difference(row.queries, row.qtypes.total());
            differences.difference(row.responses, row.rcodes.total());
            differences.difference(row.timed_responses, row.time_buckets.total());
            sums.wide(noise, row.response_bytes);
            sums.wide(noise, row.time_sum_us);
        }
    }
    BlockKind::Zones.of_columns(&[&columns])
}

fn write_codes(codes: &mut Writer, counts: &mut Writer, list: &Codes) {
    codes.number(list.iter().len() as u64);
    let mut last = 0;
    for (code, count) in list.iter() {
        codes.number(code - std::mem::replace(&mut last, code));
        counts.number(count);
    }
}

/// Gives their total.
#[inline(always)]
fn read_codes(
    codes: &mut Reader<'_>,
    counts: &mut Reader<'_>,
    list: &mut Codes,
) -> Result<u64, DamagedBlock> {
    list.clear();
    let mut code = 0u16;
    for _ in 0..codes.number::<u32>()? {
        code = code.checked_add(codes.number()?).ok_or(DamagedBlock)?;
        list.push(code, counts.number()?);
    }
    Ok(list.total())
}

/// Calls `visit` with each row. The rows of a zone come together.
#[inline]
pub(crate) fn for_each_zone(
    block: &[u8],
    mut visit: impl FnMut(&str, ZonePlace, &ZoneSums),
) -> Result<(), DamagedBlock> {
    let content = Content::of(BlockKind::Zones, block)?;
    let mut columns = content.reader().columns::<COLUMNS>()?;
    let [names, places, kinds, queries, differences, noise, sums, lists @ ..] = &mut columns;
    let [types, of_types, codes, of_codes, buckets, of_buckets] = lists;
    let mut row = ZoneSums::default();
    while !names.is_empty() {
        let (zone, mut place) = (names.text()?, ZonePlace::default());
        for _ in 0..names.number::<u64>()? {
            place.location = places.difference(place.location.into())? as u16;
            place.server = places.difference(place.server.into())? as u16;
            place.anycast = kinds.number()?;
            let kind: u16 = kinds.number()?;
            (place.transport, row.is_partial) = (((kind >> 1) as u8).into(), kind & 1 == 1);
            row.queries = queries.difference(read_codes(types, of_types, &mut row.qtypes)?)?;
            row.responses = differences.difference(read_codes(codes, of_codes, &mut row.rcodes)?)?;
            row.timed_responses =
                differences.difference(read_codes(buckets, of_buckets, &mut row.time_buckets)?)?;
            (row.response_bytes, row.time_sum_us) = (sums.wide(noise)?, sums.wide(noise)?);
            visit(zone, place, &row);
        }
    }
    Ok(())
}
