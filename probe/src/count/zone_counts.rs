//! The cells of zones once they have left their table: in order, at a few bytes each.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use catchment_protocol::window::{Histogram, MAX_ZONE_ROWS, OTHER_CODES, ZoneRow};
use catchment_protocol::zone::Zones;
use serde::{Serialize, Serializer};

use super::buckets::bucket_start_us;
use super::cells::{Cell, CellKey, Kind, choose_smallest};
use super::meter::{Charge, Meter};
use super::packed::{merge_by, number_text_bytes, put, take};
use super::zones::{FOLDED, OTHER, ZoneTable};

/// What the zones of one window may take of a page, as text and as strings, arrays and objects.
const MAX_TEXT_BYTES: usize = 8 << 20;
const MAX_ZONE_ITEMS: usize = 600_000;

#[derive(Debug)]
pub struct ZoneCounts {
    pub table: Arc<ZoneTable>,
    /// For each cell in LEB128: how far its key is from the last, its count, and its sum if its kind has one.
    bytes: Box<[u8]>,
    rows: usize,
    cells: usize,
    /// No less than the length of its JSON.
    pub text_bytes: usize,
    charge: Charge,
}

fn has_sum(key: CellKey) -> bool {
    matches!(key.kind(), Kind::Code | Kind::Time)
}

fn row_of(key: CellKey) -> CellKey {
    key.cell(Kind::Type, 0)
}

impl ZoneCounts {
    /// From two lists of cells, each in order. Those with the same key are added up.
    pub fn of(
        table: Arc<ZoneTable>,
        (a, b): (impl Iterator<Item = Cell>, impl Iterator<Item = Cell>),
        meter: &Meter,
    ) -> Self {
        let mut all = merge_by(a, b, |cell| cell.key).peekable();
        let (mut bytes, mut previous, mut rows, mut cells, mut text_bytes) =
            (Vec::new(), CellKey(0), 0, 0, 0);
        while let Some(Cell { key, mut count, mut sum }) = all.next() {
            while let Some(more) = all.next_if(|more| more.key == key) {
                (count, sum) = (count + more.count, sum.saturating_add(more.sum));
            }
            if cells == 0 || row_of(key) != row_of(previous) {
                rows += 1;
                text_bytes += table.name(key.zone()).len() + 36;
            }
            put(&mut bytes, key.0 - previous.0);
            put(&mut bytes, count);
            if has_sum(key) {
                put(&mut bytes, sum);
            }
            text_bytes += 10 + 2 * number_text_bytes(count) + number_text_bytes(sum);
            (previous, cells) = (key, cells + 1);
        }
        Self { table, charge: meter.charge(bytes.len()), bytes: bytes.into(), rows, cells, text_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Its share of a list of zones that is no longer in force.
    pub fn table_bytes(&self) -> usize {
        self.table.retired_bytes() / Arc::strong_count(&self.table)
    }

    /// With a list of only the zones that it counts, if there are none or that takes at most half its share.
    pub fn detached(&self) -> Option<Self> {
        static NO_ZONES: LazyLock<Arc<ZoneTable>> =
            LazyLock::new(|| Arc::new(ZoneTable::new(Zones::default(), &Meter::default())));
        let mut used = Vec::from_iter(
            self.cells().map(|cell| cell.key.zone()).filter(|zone| ![OTHER, FOLDED].contains(zone)),
        );
        used.dedup();
        let (all, meter) = (self.table.zones.as_slice(), self.charge.meter());
        let zones =
            Zones::try_from(Vec::from_iter(used.iter().map(|&zone| all[usize::from(zone) - 1].clone())))
                .ok()?;
        let table = match used.len() {
            len if len == all.len() => return None,
            0 => Arc::clone(&NO_ZONES),
            _ if 2 * ZoneTable::bytes_for(&zones) > self.table_bytes() => return None,
            _ => Arc::new(ZoneTable::new(zones, meter)),
        };
        table.retire();
        let renumbered = self.cells().map(|cell| {
            let zone = used.binary_search(&cell.key.zone()).map_or(cell.key.zone(), |at| at as u16 + 1);
            Cell { key: cell.key.moved(zone, cell.key.label()), ..cell }
        });
        Some(Self::of(table, (renumbered, std::iter::empty()), meter))
    }

    pub fn is_empty(&self) -> bool {
        self.cells == 0
    }

    /// The strings, arrays and objects in its JSON, at most.
    pub fn items(&self) -> usize {
        6 * self.rows + self.cells
    }

    pub fn fits_a_page(&self) -> bool {
        self.rows <= MAX_ZONE_ROWS && self.items() <= MAX_ZONE_ITEMS && self.text_bytes <= MAX_TEXT_BYTES
    }

    fn cells(&self) -> impl Iterator<Item = Cell> {
        let (mut bytes, mut key) = (&self.bytes[..], CellKey(0));
        std::iter::from_fn(move || {
            key.0 += take(&mut bytes)?;
            Some(Cell {
                key,
                count: take(&mut bytes)?,
                sum: if has_sum(key) { take(&mut bytes)? } else { 0 },
            })
        })
    }

    /// Both must be by the same table.
    pub fn plus(&self, other: &Self) -> Self {
        Self::of(Arc::clone(&self.table), (self.cells(), other.cells()), self.charge.meter())
    }

    /// With other keys, or `None` if no key changes.
    fn rekeyed(&self, rekey: impl Fn(CellKey) -> CellKey) -> Option<Self> {
        let mut moved = BTreeMap::<CellKey, (u64, u64)>::new();
        for cell in self.cells().filter(|cell| rekey(cell.key) != cell.key) {
            let (count, sum) = moved.entry(rekey(cell.key)).or_default();
            (*count, *sum) = (*count + cell.count, sum.saturating_add(cell.sum));
        }
        (!moved.is_empty()).then(|| {
            let kept = self.cells().filter(|cell| rekey(cell.key) == cell.key);
            let moved = moved.into_iter().map(|(key, (count, sum))| Cell { key, count, sum });
            Self::of(Arc::clone(&self.table), (kept, moved), self.charge.meter())
        })
    }

    /// With each label at the position that the list gives for it.
    pub fn relabelled(&self, positions: &[u16]) -> Option<Self> {
        self.rekeyed(|key| key.moved(key.zone(), positions[usize::from(key.label())] as u8))
    }

    /// With the query types that are not in `types` summed up.
    pub fn with_types(&self, types: &Histogram) -> Option<Self> {
        let is_gone = |key: CellKey| key.kind() == Kind::Type && !types.contains_key(&key.code().into());
        self.rekeyed(|key| if is_gone(key) { key.cell(Kind::Type, OTHER_CODES as u16) } else { key })
    }

    /// With the smallest zones folded, unless none is left.
    pub fn folded(&self) -> Option<Self> {
        let mut chosen = Vec::new();
        choose_smallest(self.cells(), &mut chosen);
        let is_chosen = |key: CellKey| chosen.get(usize::from(key.zone())) == Some(&true);
        self.rekeyed(|key| if is_chosen(key) { key.moved(FOLDED, key.label()) } else { key })
    }

    /// The rows of one zone follow one another.
    pub fn rows(&self) -> impl Iterator<Item = ZoneRow> {
        let mut cells = self.cells().peekable();
        std::iter::from_fn(move || {
            let (first, mut row, mut reweighted) = (row_of(cells.peek()?.key), ZoneRow::default(), 0);
            row.zone = self.table.name(first.zone()).to_owned();
            (row.anycast, row.transport) = (first.label().into(), first.transport());
            while let Some(Cell { key, count, sum }) = cells.next_if(|cell| row_of(cell.key) == first) {
                match key.kind() {
                    Kind::Type => {
                        row.queries += count;
                        row.qtypes.insert(key.code().into(), count);
                    }
                    Kind::Unasked => row.queries += count,
                    Kind::Code => {
                        (row.responses, row.response_bytes) =
                            (row.responses + count, row.response_bytes + sum);
                        row.rcodes.insert(key.code().into(), count);
                    }
                    Kind::Time => {
                        row.times.sum_us = row.times.sum_us.saturating_add(sum);
                        row.times.buckets.insert(bucket_start_us(key.code().into()), count);
                    }
                    Kind::Reweighted => reweighted += count,
                }
            }
            // If the table ran out of room, a response's code and its time can be in different rows.
            row.times.timed = row.times.responses().saturating_sub(reweighted).min(row.responses);
            Some(row)
        })
    }
}

/// As the `zones` of a window's answers.
impl Serialize for ZoneCounts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}
